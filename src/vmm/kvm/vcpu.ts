import { closeSync } from 'node:fs';
import { messageOf, reasonOf } from '../../base/errors.js';
import { log } from '../../base/log.js';
import { hex } from '../../base/size.js';
import { ioctl } from '../../sys/fd.js';
import { Mapping } from '../../sys/mapping.js';
import { errno, SystemError } from '../../sys/syscall.js';
import { VcpuThread } from '../../sys/vcpu-thread.js';
import type { Bus } from '../bus/bus.js';
import type { IoManager } from '../bus/io-manager.js';
import { Cleanup } from '../cleanup.js';
import { MachineError } from '../errors.js';
import type { GuestStop } from '../machine.js';
import {
  ExitCode,
  ExitReason,
  INTERNAL_ERROR_EMULATION,
  IoExit,
  Kvm,
  MmioExit,
  RunHeader,
  SYSTEM_EVENT_RESET,
} from './abi.js';
import type { KvmVm } from './kvm-vm.js';

/** One vCPU. It runs on a thread of its own, which waits while this thread serves an exit. */
export class Vcpu implements Disposable {
  readonly fd: number;
  private readonly cleanup = new Cleanup();
  private readonly page: Uint8Array;
  private readonly thread: VcpuThread;
  private state: 'paused' | 'running' | 'closed' = 'paused';
  private onPaused: (() => void)[] = [];

  constructor(
    vm: KvmVm,
    readonly id: number,
    private readonly io: IoManager,
    private readonly onStop: (stop: GuestStop) => void,
  ) {
    const { cleanup } = this;
    this.fd = ioctl(vm.fd, Kvm.CreateVcpu, id);
    cleanup.defer(() => closeSync(this.fd));
    [this.page, this.thread] = cleanup.guard(() => {
      const run = cleanup.use(Mapping.shared(this.fd, 0, ioctl(vm.systemFd, Kvm.GetVcpuMmapSize)));
      const thread = new VcpuThread(this.fd, run.address, (result) => this.onExit(result));
      return [new Uint8Array(run.buffer()), cleanup.use(thread)];
    });
  }

  /** Starts a new or paused vCPU. */
  run(): void {
    if (this.state !== 'paused') return;
    this.state = 'running';
    RunHeader.write(this.page, 0, { immediateExit: 0 });
    this.thread.enter();
  }

  /** Resolves once the vCPU is out of the guest, with no access half done. */
  async pause(): Promise<void> {
    if (this.state !== 'running') return;
    this.thread.kick();
    await new Promise<void>((resolve) => this.onPaused.push(resolve));
  }

  /** Stops at once, even if an access is waiting for a device. */
  [Symbol.dispose](): void {
    this.cleanup[Symbol.dispose]();
    this.settle('closed');
  }

  private settle(state: 'paused' | 'closed'): void {
    if (this.state !== 'closed') this.state = state;
    for (const resolve of this.onPaused.splice(0)) resolve();
  }

  private onExit(result: number): void {
    const { exitReason } = RunHeader.read(this.page);
    if (result === -errno.EINTR) this.settle('paused');
    else if (result < 0) this.stop(this.failure(reasonOf(new SystemError(result, 'KVM_RUN'))));
    else if (exitReason === ExitReason.Io) void this.serveIo();
    else if (exitReason === ExitReason.Mmio) void this.serveMmio();
    else this.stop(this.explain(exitReason));
  }

  /** A string instruction makes several accesses in one exit. */
  private async serveIo(): Promise<void> {
    const { isWrite, size, port, count, dataOffset } = IoExit.read(this.page, RunHeader.size);
    for (let i = 0; i < count; i++) {
      await this.access(this.io.pio, port, isWrite, dataOffset + i * size, size);
    }
    this.thread.enter();
  }

  private async serveMmio(): Promise<void> {
    const { isWrite, address, length } = MmioExit.read(this.page, RunHeader.size);
    const at = RunHeader.size + MmioExit.offsets.data;
    await this.access(this.io.mmio, address, isWrite, at, length);
    this.thread.enter();
  }

  /** The device gets a copy of the data, since the vCPU may be gone before it has answered. */
  private async access(
    bus: Bus,
    address: number,
    isWrite: number,
    at: number,
    length: number,
  ): Promise<void> {
    if (this.closed()) return;
    const data = this.page.slice(at, at + length);
    try {
      await (isWrite ? bus.write(address, data) : bus.read(address, data));
    } catch (error) {
      log.warnOnce('access', `the guest's access to ${hex(address)} failed: ${messageOf(error)}`);
    }
    if (!isWrite && !this.closed()) this.page.set(data, at);
  }

  private closed(): boolean {
    return this.state === 'closed';
  }

  private explain(exitReason: number): GuestStop {
    const { code } = ExitCode.read(this.page, RunHeader.size);
    switch (exitReason) {
      case ExitReason.Shutdown:
        return { reason: 'triple-fault' };
      case ExitReason.SystemEvent:
        return { reason: code === SYSTEM_EVENT_RESET ? 'reset' : 'power-off' };
      case ExitReason.FailEntry:
        return this.failure(`the processor refused its state (${hex(code)})`);
      case ExitReason.InternalError:
        return this.failure(
          code === INTERNAL_ERROR_EMULATION
            ? 'KVM cannot emulate an instruction of the guest'
            : `internal error ${code} in KVM`,
        );
      default:
        return this.failure(`unexpected exit ${exitReason}`);
    }
  }

  private failure(cause: string): GuestStop {
    const message = `vCPU ${this.id} stopped: ${cause}; check the kernel, and 'belltrap doctor'`;
    return { reason: 'failure', error: new MachineError('VCPU_FAILED', message) };
  }

  private stop(stop: GuestStop): void {
    this.settle('paused');
    this.onStop(stop);
  }
}
