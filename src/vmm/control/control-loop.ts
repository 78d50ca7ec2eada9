import type { Observable } from 'rxjs';
import { log } from '../../base/log.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import { configuredHypervisor } from '../choose-hypervisor.js';
import { parseVmConfig, parseWith } from '../config/parse.js';
import { ResizeSchema, type VmConfig } from '../config/schema.js';
import { validateVmConfig } from '../config/validate.js';
import { MachineError, StateError } from '../errors.js';
import type { GuestStop, Hypervisor, Machine } from '../machine.js';
import type { CommandName, CommandResult, Commands, VmState } from './commands.js';
import { EventHub, type VmmEvent } from './events.js';
import { resizeMemory } from './resize-memory.js';
import { collectCounters, describeVm } from './vm-info.js';

/** A triple fault reboots, but a guest that does nothing else is given up on. */
const CRASH_LOOP = { faults: 3, withinMs: 1000 };

/** From `vm.boot` until the guest stops for good, across its reboots. */
class Run {
  /** Counts the reboots, so that a stop from before one is not acted on after it. */
  boots = 0;
  bootedAt = performance.now();
  quickFaults = 0;
  finish!: (failure?: Error) => void;
  readonly finished = new Promise<Error | undefined>((resolve) => (this.finish = resolve));
}

/**
 * One monitor: at most one VM, and the commands that act on it, run one at a time. It keeps no
 * global state, so a program can have several.
 */
export class ControlLoop implements AsyncDisposable {
  private readonly executor = new SerialExecutor();
  private readonly hub = new EventHub();
  private config: VmConfig | undefined;
  private machine: Machine | undefined;
  private state: VmState = 'Created';
  private run: Run | undefined;
  private closed = false;

  private readonly handlers: Commands = {
    'vm.create': (config) => {
      if (this.config) throw new StateError('ALREADY_CREATED', 'VM is already created');
      this.config = parseVmConfig(config);
    },
    'vm.boot': () => this.boot(),
    'vm.reboot': () => this.reboot(),
    'vm.shutdown': () => {
      this.booted();
      return this.shutDown();
    },
    'vm.delete': () => this.delete(),
    'vm.resize': async (sizes) => {
      const [config, wanted] = [this.created(), parseWith(ResizeSchema, sizes)];
      this.hub.report('vm', 'resizing');
      await resizeMemory(config, this.machine, wanted);
      this.hub.report('vm', 'resized');
    },
    'vm.info': () => describeVm(this.created(), this.state, this.machine),
    'vm.counters': () => collectCounters(this.booted()),
    'vmm.shutdown': () => this.close(),
  };

  constructor(private readonly hypervisor: Hypervisor = configuredHypervisor) {
    // Whoever makes the loop can subscribe before this, and no command runs until after it.
    void this.executor.run(() => this.hub.report('vmm', 'starting'));
  }

  /** Completes after `vmm.shutdown`. */
  get events(): Observable<VmmEvent> {
    return this.hub.events;
  }

  /** Runs a command, after all that were sent before it. */
  send<Name extends CommandName>(
    name: Name,
    ...args: Parameters<Commands[Name]>
  ): Promise<CommandResult<Name>> {
    const handler = this.handlers[name] as (...all: typeof args) => Promise<CommandResult<Name>>;
    return this.executor.run(() => {
      if (this.closed) throw new StateError('MONITOR_STOPPED', 'the monitor has shut down');
      return handler(...args);
    });
  }

  /**
   * Resolves when the guest that was last booted powers off or is shut down, and rejects if it
   * fails. A reboot does not count.
   */
  async guestStopped(): Promise<void> {
    const failure = await (await this.executor.run(() => this.run))?.finished;
    if (failure) throw failure;
  }

  /** The same as `vmm.shutdown`, but harmless after it. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.executor.run(() => this.close());
  }

  private created(): VmConfig {
    if (!this.config) throw new StateError('NOT_CREATED', 'VM is not created');
    return this.config;
  }

  private booted(): Machine {
    this.created();
    if (!this.machine) throw new StateError('NOT_BOOTED', 'VM is not running');
    return this.machine;
  }

  private async boot(): Promise<void> {
    // Validation names the devices, and a boot that fails must leave the config as it was.
    const config = structuredClone(this.created());
    if (this.state === 'Running') throw new StateError('ALREADY_BOOTED', 'VM is already booted');
    validateVmConfig(config);
    await this.shutDown();
    this.hub.report('vm', 'booting');
    const run = new Run();
    this.machine = await this.hypervisor(config, {
      report: (...event) => this.hub.report(...event),
      stopped: (stop) => {
        const { boots } = run;
        const current = (): boolean => this.run === run && run.boots === boots && !!this.machine;
        this.executor
          .run(() => (current() ? this.onGuestStop(run, stop) : undefined))
          // A reboot that failed has ended the run with this same error.
          .catch((error: unknown) => log.debug(String(error)));
      },
    });
    run.bootedAt = performance.now();
    [this.config, this.run, this.state] = [config, run, 'Running'];
    this.hub.report('vm', 'booted');
  }

  private async reboot(): Promise<void> {
    const machine = this.booted();
    if (this.state !== 'Running') return this.boot();
    const run = this.run!;
    this.hub.report('vm', 'rebooting');
    try {
      await machine.reboot();
    } catch (error) {
      await this.shutDown(error as Error);
      throw error;
    }
    run.boots++;
    run.bootedAt = performance.now();
    this.hub.report('vm', 'rebooted');
  }

  private async onGuestStop(run: Run, stop: GuestStop): Promise<void> {
    const quick = performance.now() - run.bootedAt < CRASH_LOOP.withinMs;
    run.quickFaults = stop.reason === 'triple-fault' && quick ? run.quickFaults + 1 : 0;
    if (run.quickFaults >= CRASH_LOOP.faults) {
      const message = 'the guest triple-faults each time that it starts: check the kernel';
      this.halt(new MachineError('VCPU_FAILED', message));
    } else if (stop.reason === 'reset' || stop.reason === 'triple-fault') {
      await this.reboot();
    } else {
      this.halt(stop.reason === 'failure' ? stop.error : undefined);
    }
  }

  /** The guest has stopped. Its devices stay, so that their counters can still be read. */
  private halt(failure?: Error): void {
    this.state = 'Shutdown';
    this.hub.report('vm', 'shutdown');
    this.run?.finish(failure);
  }

  private async shutDown(failure?: Error): Promise<void> {
    const { machine, state } = this;
    this.machine = undefined;
    try {
      await machine?.[Symbol.asyncDispose]();
    } finally {
      if (state === 'Running') this.halt(failure);
      this.state = 'Created';
    }
  }

  private async delete(): Promise<void> {
    if (!this.config) return;
    await this.shutDown();
    this.config = undefined;
    this.hub.report('vm', 'deleted');
  }

  private async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    await this.delete();
    this.hub.report('vmm', 'shutdown');
    this.hub.close();
  }
}
