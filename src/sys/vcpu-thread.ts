import { addon } from './addon.js';
import { EventFd } from './event-fd.js';
import { check } from './syscall.js';

const native = addon as {
  vcpuOpen(fd: number, runAddress: number, exitFd: number): number;
  vcpuEnter(vcpu: number): number;
  vcpuResult(vcpu: number): number;
  vcpuKick(vcpu: number): void;
  vcpuClose(vcpu: number): void;
};

/**
 * The native thread of one vCPU. Each `enter` is answered by one call of `onExit`, with what
 * KVM_RUN returned. The descriptor and the `kvm_run` mapping must outlive this.
 */
export class VcpuThread implements Disposable {
  private readonly exits = new EventFd();
  private handle: number;

  constructor(fd: number, runAddress: number, onExit: (result: number) => void) {
    this.handle = native.vcpuOpen(fd, runAddress, this.exits.fd);
    if (this.handle < 0) this.exits[Symbol.dispose]();
    check(this.handle, 'pthread_create');
    this.exits.listen(() => onExit(native.vcpuResult(this.handle)));
  }

  enter(): void {
    if (this.handle !== 0) check(native.vcpuEnter(this.handle), 'sem_post');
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
