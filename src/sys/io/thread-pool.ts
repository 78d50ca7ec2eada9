import { field } from '../../base/field.js';
import { poller } from '../poller.js';
import { struct } from '../../base/struct.js';
import { addon } from '../addon.js';
import { EventFd } from '../event-fd.js';
import { FdWatcher } from '../fd-watcher.js';
import { Mapping } from '../mapping.js';
import { addressOf, check, rawSyscall, syscallNumber } from '../syscall.js';
import { type Completion, CompletionSource } from './completion-source.js';

const native = addon as { poolAddThread(address: number): number };
const futex = rawSyscall('futex');
const FUTEX_WAKE_PRIVATE = 129;

const SLOTS = 256;
/** A job is eight doubles: the call's number, its six arguments, and its result. */
const JOB = 8;
/** `struct pool` in native/pool.c. Each group of words has its own cache line. */
const Pool = struct({
  submitted: field.u32,
  eventFd: field.u32,
  spinNs: field.u32,
  firstGap: field.pad(52),
  threadsOnly: field.pad(64),
  sleepers: field.u32,
  wantsSignal: field.u32,
  secondGap: field.pad(56),
  waiting: field.array(field.u32, SLOTS),
  done: field.array(field.u32, SLOTS),
  jobs: field.pad(SLOTS * JOB * Float64Array.BYTES_PER_ELEMENT),
});
const wordOf = (name: keyof typeof Pool.offsets): number => Pool.offsets[name] / 4;
const SUBMITTED = wordOf('submitted');
const SLEEPERS = wordOf('sleepers');
const WANTS_SIGNAL = wordOf('wantsSignal');
const WAITING = wordOf('waiting');
const DONE = wordOf('done');

/** Makes blocking system calls on other threads. Jobs and results pass through shared memory. */
export class ThreadPool extends CompletionSource {
  protected readonly watcher: FdWatcher;
  private readonly mapping = Mapping.anonymous(Pool.size);
  private readonly words: Int32Array;
  private readonly jobs: Float64Array;
  private submitted = 0;
  private reaped = 0;
  private threads = 0;

  /** Threads start as they are needed. One that is out of work spins for `spinUs`, then sleeps. */
  constructor(
    private readonly maxThreads: number,
    spinUs = 0,
  ) {
    super(SLOTS);
    const buffer = this.mapping.buffer();
    const signal = new EventFd();
    const spinNs = Math.min(spinUs, poller.maxWindowMs * 1000) * 1000;
    Pool.write(new Uint8Array(buffer), 0, { eventFd: signal.fd, spinNs });
    this.words = new Int32Array(buffer);
    this.jobs = new Float64Array(buffer, Pool.offsets.jobs);
    this.watcher = new FdWatcher(signal.fd, () => {
      signal.consume();
      this.wake();
    });
  }

  /** The caller keeps alive whatever the arguments point to. */
  submit(done: Completion, call: number, a = 0, b = 0, c = 0, d = 0, e = 0, f = 0): void {
    if (this.inFlight >= this.threads && this.threads < this.maxThreads) this.addThread();
    const slot = this.claim(done);
    if (slot === undefined) {
      this.later(() => this.submit(done, call, a, b, c, d, e, f));
      return;
    }
    const { jobs, words } = this;
    const at = slot * JOB;
    jobs[at] = call;
    jobs[at + 1] = a;
    jobs[at + 2] = b;
    jobs[at + 3] = c;
    jobs[at + 4] = d;
    jobs[at + 5] = e;
    jobs[at + 6] = f;
    words[WAITING + (this.submitted & (SLOTS - 1))] = slot;
    this.submitted = (this.submitted + 1) | 0;
    Atomics.store(words, SUBMITTED, this.submitted);
    if (Atomics.load(words, SLEEPERS) > 0) futex(this.mapping.address, FUTEX_WAKE_PRIVATE, 1);
  }

  poll(): boolean {
    return Atomics.load(this.words, DONE + this.reaped) !== 0;
  }

  override sleep(): boolean {
    Atomics.store(this.words, WANTS_SIGNAL, 1);
    return !this.poll() && super.sleep();
  }

  protected reap(): void {
    for (let left = this.inFlight; left > 0; left--) {
      const slot = Atomics.load(this.words, DONE + this.reaped) - 1;
      if (slot < 0) return;
      this.words[DONE + this.reaped] = 0;
      this.reaped = (this.reaped + 1) & (SLOTS - 1);
      this.complete(slot, this.jobs[slot * JOB + JOB - 1]!);
    }
  }

  private addThread(): void {
    const result = native.poolAddThread(this.mapping.address);
    if (this.threads === 0) check(result, 'pthread_create');
    if (result === 0) this.threads++;
  }
}

let shared: ThreadPool | undefined;

/** The pool for calls that may block for long, many at once. */
export function sharedPool(): ThreadPool {
  return (shared ??= new ThreadPool(32));
}

/** Binds a system call that runs on another thread. A typed array stands for its address. */
export function asyncSyscall(
  name: string,
): (...args: (number | NodeJS.TypedArray)[]) => Promise<number> {
  const call = syscallNumber(name);
  return async (...args) => {
    const words = args.map((each) => (typeof each === 'number' ? each : addressOf(each)));
    const result = await new Promise<number>((done) => sharedPool().submit(done, call, ...words));
    // Up to here the kernel has been using the arrays, so they must not have been collected.
    args.length = 0;
    return check(result, name);
  };
}
