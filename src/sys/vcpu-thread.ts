import { addon } from './addon.js';
import { EventFd } from './event-fd.js';
import { type Pollable, poller, PollWindow } from './poller.js';
import { check } from './syscall.js';

const native = addon as {
  vcpuOpen(fd: number, runAddress: number, exitFd: number, spinNs: number): number;
  vcpuEnter(vcpu: number): number;
  vcpuResult(vcpu: number): number;
  vcpuKick(vcpu: number): void;
  vcpuClose(vcpu: number): void;
};

/** As in native/vcpu.c. */
const IN_GUEST = 1;
const SPIN_MS = 0.05;

/**
 * The native thread of one vCPU. Each `enter` is answered by one call of `onExit`, with what
 * KVM_RUN returned. The descriptor and the `kvm_run` mapping must outlive this. Exits come in
 * bursts, so both threads poll for a moment before they sleep.
 */
export class VcpuThread implements Disposable, Pollable {
  pollUntil = 0;
  private readonly exits = new EventFd();
  private readonly window = new PollWindow();
  private handle: number;
  private entered = false;
  private asleep = false;

  constructor(
    fd: number,
    runAddress: number,
    private readonly onExit: (result: number) => void,
  ) {
    const spinNs = Math.min(SPIN_MS, poller.maxWindowMs) * 1e6;
    this.handle = native.vcpuOpen(fd, runAddress, this.exits.fd, spinNs);
    if (this.handle < 0) this.exits[Symbol.dispose]();
    check(this.handle, 'pthread_create');
    this.exits.listen(() => this.wake());
  }

  enter(): void {
    if (this.handle === 0) return;
    check(native.vcpuEnter(this.handle), 'sem_post');
    this.entered = true;
    this.asleep = false;
    this.pollUntil = this.window.open();
    poller.add(this);
  }

  poll(): boolean {
    return this.entered && this.handle !== 0 && native.vcpuResult(this.handle) !== IN_GUEST;
  }

  wake(): void {
    // Every exit is signalled, also one that polling has found.
    if (!this.poll()) return;
    this.entered = false;
    if (this.asleep) this.window.missed();
    this.onExit(native.vcpuResult(this.handle));
  }

  sleep(): boolean {
    this.asleep = true;
    return true;
  }

  /** Makes this entry, and each one until `immediate_exit` is cleared, end with -EINTR. */
  kick(): void {
    if (this.handle !== 0) native.vcpuKick(this.handle);
  }

  /** Takes the vCPU out of the guest and ends the thread. */
  [Symbol.dispose](): void {
    if (this.handle !== 0) native.vcpuClose(this.handle);
    this.handle = 0;
    this.exits[Symbol.dispose]();
  }
}
