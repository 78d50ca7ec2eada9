import { log } from '../../base/log.js';
import { SerialExecutor } from '../../base/serial-executor.js';
import type { VmConfig } from '../config/schema.js';
import { validateVmConfig } from '../config/validate.js';
import { CommandError, MachineError, StateError } from '../errors.js';
import type { GuestStop, HotPlug, Hypervisor, Machine, MachineListener } from '../machine.js';
import { EventHub } from './events.js';
import type { VmCounters, VmState } from './responses.js';
import { collectCounters } from './vm-info.js';

/** A triple fault reboots, but a guest that does nothing else is given up on. */
const CRASH_LOOP = { faults: 3, withinMs: 1000 };

/** A guest that has stopped with no command to do so. */
export interface GuestExit {
  /** Absent if it powered off. */
  readonly failure: Error | undefined;
  /** What its devices have served, for as long as the handler runs. */
  counters(): Promise<VmCounters>;
}

/** From `vm.boot` until the guest stops for good, across its reboots. */
class Run {
  /** Counts the reboots, so that a stop from before one is not acted on after it. */
  boots = 0;
  bootedAt = performance.now();
  quickFaults = 0;
  finish!: (failure?: Error) => void;
  readonly finished = new Promise<Error | undefined>((resolve) => (this.finish = resolve));
}

/** A monitor's state, and the steps between states. Only tasks of `executor` may change it. */
export class LifeCycle {
  readonly executor = new SerialExecutor();
  readonly hub = new EventHub();
  /** Aborted as soon as the monitor is asked to shut down. A long wait must end on it. */
  readonly stopping = new AbortController();
  config: VmConfig | undefined;
  machine: Machine | undefined;
  state: VmState = 'Created';
  /** Why, for now, only queries and `vmm.shutdown` are taken: "a migration is under way". */
  busy: string | undefined;
  closed = false;
  prepare: ((config: VmConfig) => void) | undefined;
  /** What a migration that was received leaves listening for a while. */
  witness: Disposable | undefined;
  onExit: ((exit: GuestExit) => void | Promise<void>) | undefined;
  private run: Run | undefined;

  constructor(private readonly hypervisor: Hypervisor) {}

  /** Gives the failure, if any, that the guest that was last started ends with. */
  get finished(): Promise<Error | undefined> | undefined {
    return this.run?.finished;
  }

  get hasGuest(): boolean {
    return this.state === 'Running' || this.state === 'Paused';
  }

  /** Nothing while there is no guest to tell of a change. */
  get hotPlug(): HotPlug | undefined {
    return this.hasGuest ? this.machine?.hotPlug : undefined;
  }

  created(): VmConfig {
    if (!this.config) throw new StateError('NOT_CREATED', 'VM is not created');
    return this.config;
  }

  /** The machine, even if its guest has powered off. */
  booted(): Machine {
    this.created();
    if (!this.machine) throw new StateError('NOT_BOOTED', 'VM is not running');
    return this.machine;
  }

  /** The machine, which must be in one of `states`. */
  inState(...states: VmState[]): Machine {
    const machine = this.booted();
    if (states.includes(this.state)) return machine;
    const [actual, wanted] = [this.state, states.join(' or ')].map((name) => name.toLowerCase());
    if (actual === 'shutdown') throw new StateError('NOT_BOOTED', 'VM is not running');
    throw new StateError('WRONG_STATE', `VM is ${actual!}, not ${wanted!}`);
  }

  /** Refuses if there is a VM. */
  vacant(): void {
    if (this.config) throw new StateError('ALREADY_CREATED', 'VM is already created');
  }

  create(config: VmConfig): void {
    this.vacant();
    this.config = config;
  }

  async boot(): Promise<void> {
    // Validation names the devices, and a boot that fails must leave the config as it was.
    const config = structuredClone(this.created());
    if (this.hasGuest) throw new StateError('ALREADY_BOOTED', 'VM is already booted');
    validateVmConfig(config);
    await this.shutDown();
    this.hub.report('vm', 'booting');
    this.prepare?.(config);
    await this.adopt(config, 'Running', (listener) => this.hypervisor(config, listener));
    this.hub.report('vm', 'booted');
  }

  /** Makes a new machine the VM, however it is made. If `make` rejects, nothing has changed. */
  async adopt(
    config: VmConfig,
    state: 'Running' | 'Paused',
    make: (listener: MachineListener) => Promise<Machine>,
  ): Promise<void> {
    const run = new Run();
    this.machine = await make({
      report: (...event) => this.hub.report(...event),
      stopped: (stop) => {
        const { boots } = run;
        const current = (): boolean => this.run === run && run.boots === boots && this.hasGuest;
        this.executor
          .run(() => (current() ? this.onGuestStop(run, stop) : undefined))
          .catch((error: unknown) => log.error(error));
      },
    });
    run.bootedAt = performance.now();
    [this.config, this.run, this.state] = [config, run, state];
  }

  async pause(): Promise<void> {
    this.inState('Running');
    this.hub.report('vm', 'pausing');
    await this.ask('pause');
    this.state = 'Paused';
    this.hub.report('vm', 'paused');
  }

  async resume(): Promise<void> {
    this.inState('Paused');
    this.hub.report('vm', 'resuming');
    await this.ask('resume');
    this.state = 'Running';
    this.hub.report('vm', 'resumed');
  }

  /** Calls a method that not every machine has. */
  async ask(method: 'pause' | 'resume' | 'powerButton' | 'nmi'): Promise<void> {
    const machine = this.inState('Running', 'Paused');
    if (!machine[method]) throw new CommandError('UNSUPPORTED', `this machine has no ${method}`);
    await machine[method]();
  }

  async reboot(): Promise<void> {
    const machine = this.booted();
    if (!this.hasGuest) return this.boot();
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
    this.state = 'Running';
    this.hub.report('vm', 'rebooted');
  }

  /** Ends the guest and its devices, if there are any, and keeps the config. */
  async shutDown(failure?: Error): Promise<void> {
    const { machine, hasGuest } = this;
    this.machine = undefined;
    try {
      await machine?.[Symbol.asyncDispose]();
    } finally {
      if (hasGuest) this.halt(failure);
      this.state = 'Created';
    }
  }

  async delete(): Promise<void> {
    if (!this.config) return;
    await this.shutDown();
    this.config = undefined;
    this.hub.report('vm', 'deleted');
  }

  /** Ends the monitor. */
  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.stopping.abort();
    this.witness?.[Symbol.dispose]();
    try {
      await this.delete();
    } finally {
      this.hub.report('vmm', 'shutdown');
      this.hub.close();
    }
  }

  private async onGuestStop(run: Run, stop: GuestStop): Promise<void> {
    const quick = performance.now() - run.bootedAt < CRASH_LOOP.withinMs;
    run.quickFaults = stop.reason === 'triple-fault' && quick ? run.quickFaults + 1 : 0;
    if (run.quickFaults >= CRASH_LOOP.faults) {
      const message = 'the guest triple-faults each time that it starts: check the kernel';
      await this.exit(new MachineError('VCPU_FAILED', message));
    } else if (stop.reason === 'reset' || stop.reason === 'triple-fault') {
      await this.reboot().catch((error: unknown) => this.exit(error as Error));
    } else {
      await this.exit(stop.reason === 'failure' ? stop.error : undefined);
    }
  }

  private async exit(failure?: Error): Promise<void> {
    const { machine, onExit } = this;
    if (onExit) {
      const counters = async (): Promise<VmCounters> => (machine ? collectCounters(machine) : {});
      await onExit({ failure, counters });
      await this.shutDown(failure);
    } else if (this.hasGuest) {
      this.halt(failure);
    }
  }

  /** The guest has stopped. Its devices stay, so that their counters can still be read. */
  private halt(failure?: Error): void {
    this.state = 'Shutdown';
    this.hub.report('vm', 'shutdown');
    this.run?.finish(failure);
  }
}
