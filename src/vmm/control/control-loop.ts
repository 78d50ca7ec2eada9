import type { Observable } from 'rxjs';
import { messageOf } from '../../base/errors.js';
import { parseVmConfig, parseWith } from '../config/parse.js';
import type { VmConfig } from '../config/schema.js';
import { CommandError, RequestError, StateError } from '../errors.js';
import type { Hypervisor } from '../machine.js';
import {
  type CommandArguments,
  type CommandName,
  commandOf,
  type CommandRequest,
  type CommandResult,
} from './commands.js';
import type { VmmEvent } from './events.js';
import { HANDLERS } from './handlers.js';
import { type GuestExit, LifeCycle } from './life-cycle.js';

/** A monitor that only waits for commands does not load the machine. */
const defaultHypervisor: Hypervisor = async (config, listener) =>
  (await import('../choose-hypervisor.js')).configuredHypervisor(config, listener);

function checkRequest(name: CommandName, input: unknown): unknown {
  const { request } = commandOf(name);
  try {
    return name === 'vm.create' ? parseVmConfig(input) : request && parseWith(request, input);
  } catch (cause) {
    throw new RequestError(messageOf(cause));
  }
}

/**
 * One monitor: at most one VM, and the commands that act on it, run one at a time. It keeps no
 * global state, so a program can have several.
 */
export class ControlLoop implements AsyncDisposable {
  private readonly vm: LifeCycle;

  constructor(hypervisor: Hypervisor = defaultHypervisor) {
    this.vm = new LifeCycle(hypervisor);
    // Whoever makes the loop can subscribe before this, and no command runs until after it.
    void this.vm.executor.run(() => this.vm.hub.report('vmm', 'starting'));
  }

  /** Completes after `vmm.shutdown`. */
  get events(): Observable<VmmEvent> {
    return this.vm.hub.events;
  }

  /** The VM's config as it is now, without waiting for a turn as `vm.info` does. */
  get config(): Readonly<VmConfig> | undefined {
    return this.vm.config;
  }

  /**
   * Sets what to call when a guest powers off or fails. The VM is then shut down, where it would
   * otherwise keep its devices. No command runs until `handler` is done.
   */
  onGuestExit(handler: (exit: GuestExit) => void | Promise<void>): void {
    this.vm.onExit = handler;
  }

  /** Sets what may change a config just before its VM is booted, restored or received. */
  beforeStart(prepare: (config: VmConfig) => void): void {
    this.vm.prepare = prepare;
  }

  /** Runs a command, after all that were sent before it. Only `vmm.ping` does not wait. */
  async send<Name extends CommandName>(
    name: Name,
    ...[input]: CommandArguments<Name>
  ): Promise<CommandResult<Name>> {
    const request = checkRequest(name, input) as CommandRequest<Name>;
    if (name === 'vmm.ping') return this.dispatch(name, request);
    if (name === 'vmm.shutdown') this.vm.stopping.abort();
    return this.vm.executor.run(() => this.dispatch(name, request));
  }

  /**
   * Resolves when the guest that was last booted powers off or is shut down, and rejects if it
   * fails. A reboot does not count.
   */
  async guestStopped(): Promise<void> {
    const [finished] = await this.vm.executor.run(() => [this.vm.finished]);
    const failure = await finished;
    if (failure) throw failure;
  }

  /** The same as `vmm.shutdown`, but harmless after it. */
  [Symbol.asyncDispose](): Promise<void> {
    this.vm.stopping.abort();
    return this.vm.executor.run(() => this.vm.close());
  }

  private async dispatch<Name extends CommandName>(
    name: Name,
    request: CommandRequest<Name>,
  ): Promise<CommandResult<Name>> {
    const { vm } = this;
    const { query, qemu, later } = commandOf(name);
    if (vm.closed) throw new StateError('MONITOR_STOPPED', 'the monitor has shut down');
    const handler = HANDLERS[name];
    if (!handler) {
      const subject = later ? `${later} devices are` : `${name} is`;
      throw new CommandError('UNSUPPORTED', `${subject} not supported yet`);
    }
    if (!qemu && (vm.machine?.onQemu ?? vm.config?.hypervisor === 'Qemu')) {
      throw new CommandError('UNSUPPORTED', `${name} needs KVM, and this VM is under QEMU`);
    }
    if (vm.busy && !query && name !== 'vmm.shutdown') throw new StateError('BUSY', vm.busy);
    return handler(vm, request);
  }
}
