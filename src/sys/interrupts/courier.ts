import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import { addon } from '../addon.js';
import { signalEventFd } from '../event-fd.js';
import { Mapping } from '../mapping.js';
import { type Pollable, poller } from '../poller.js';
import { rawSyscall } from '../syscall.js';

const native = addon as {
  courierStart(address: number): number;
  courierWake(address: number, spinNs: number): void;
};
const yieldCpu = rawSyscall('sched_yield');

/** `struct courier` in native/courier.c. */
const Shared = struct({
  posted: field.u32,
  sending: field.u32,
  awake: field.u32,
  nativeOnly: field.pad(8),
});
const POSTED = Shared.offsets.posted / 4;
const SENDING = Shared.offsets.sending / 4;
const AWAKE = Shared.offsets.awake / 4;
/** A signal that the thread has not taken by then is sent without it. */
const PATIENCE_MS = 0.03;

/** A spinning thread that signals eventfds. It sleeps when it has had none for the polling window. */
export class Courier implements Pollable {
  pollUntil = 0;
  private readonly mapping = Mapping.anonymous(Shared.size);
  private readonly words = new Int32Array(this.mapping.buffer());
  private started = false;

  /** Has `fd` signalled soon, by the thread or else by this one. It must stay open until `settle`. */
  send(fd: number, now: number): void {
    this.replacePosted(fd + 1);
    // Read after posting, as the thread looks once more after it has cleared this.
    if (Atomics.load(this.words, AWAKE) === 0) {
      this.replacePosted(0);
      this.summon();
      return;
    }
    this.pollUntil = now + PATIENCE_MS;
    poller.add(this);
  }

  /** Returns once every signal has been sent. */
  settle(): void {
    this.replacePosted(0);
    while (Atomics.load(this.words, SENDING) !== 0) yieldCpu();
  }

  poll(): boolean {
    return false;
  }

  wake(): void {
    // The poller serves only as a timer here.
  }

  sleep(): boolean {
    this.replacePosted(0);
    return true;
  }

  private replacePosted(next: number): void {
    const untaken = Atomics.exchange(this.words, POSTED, next);
    if (untaken !== 0) signalEventFd(untaken - 1);
  }

  private summon(): void {
    const { address } = this.mapping;
    this.started ||= native.courierStart(address) === 0;
    if (this.started) native.courierWake(address, poller.maxWindowMs * 1e6);
  }
}
