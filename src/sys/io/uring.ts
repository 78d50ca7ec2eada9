import { closeSync } from 'node:fs';
import { reasonOf } from '../../base/errors.js';
import { log } from '../../base/log.js';
import { FdWatcher } from '../fd-watcher.js';
import { Mapping } from '../mapping.js';
import { check, errno, rawSyscall, syscall } from '../syscall.js';
import { type Completion, CompletionSource } from './completion-source.js';
import * as layout from './uring-layout.js';

const { Params, Restriction, Result, Submission, UringOp } = layout;
const setup = rawSyscall('io_uring_setup');
const register = syscall('io_uring_register');
const enter = rawSyscall('io_uring_enter');
const ENTRIES = 256;
// Requests go in and come out in small groups, so that the disk, this process and the driver all
// work at once. In one large group they would take turns.
const SEND_GROUP = 4;
const REAP_GROUP = 8;

/** Gives a ring that is not yet enabled, and fills in `params`. */
function setUp(params: Uint8Array): number {
  const attempt = (flags: number): number => {
    Params.write(params.fill(0), 0, { flags: layout.SETUP_R_DISABLED | flags });
    return setup(ENTRIES, params);
  };
  // From Linux 5.19, a completion can wait for our next system call rather than interrupt us.
  const fd = attempt(layout.SETUP_COOP_TASKRUN);
  return check(fd === -errno.EINVAL ? attempt(0) : fd, 'io_uring_setup');
}

/** Vectored reads and writes through io_uring. The ring is restricted, for good, to those two. */
export class Uring extends CompletionSource {
  protected readonly watcher: FdWatcher;
  private readonly rings: Uint8Array;
  private readonly words: Uint32Array;
  private readonly submissions: Uint8Array;
  private readonly params: ReturnType<typeof Params.read>;
  private tail = 0;
  private head = 0;
  private unsent = 0;
  private sendScheduled = false;

  private constructor(
    private readonly fd: number,
    params: Uint8Array,
  ) {
    super(ENTRIES);
    this.params = Params.read(params);
    const { sq, cq, cqEntries } = this.params;
    const size = Math.max(sq.array + 4 * ENTRIES, cq.cqes + Result.size * cqEntries);
    const buffer = Mapping.shared(fd, 0, size).buffer();
    this.rings = new Uint8Array(buffer);
    this.words = new Uint32Array(buffer);
    const submissions = Mapping.shared(fd, layout.OFF_SQES, Submission.size * ENTRIES);
    this.submissions = new Uint8Array(submissions.buffer());
    for (let i = 0; i < ENTRIES; i++) this.words[sq.array / 4 + i] = i;
    this.watcher = new FdWatcher(fd, () => this.wake());
  }

  /** A new ring, or nothing where io_uring is missing or forbidden. */
  static open(): Uring | undefined {
    let fd;
    try {
      const params = Buffer.alloc(Params.size);
      fd = setUp(params);
      // seccomp does not see what a ring does, so the ring itself must refuse everything else.
      const allowed = Object.values(UringOp).map((opcode) =>
        Restriction.encode({ kind: layout.RESTRICTION_SQE_OP, opcode }),
      );
      // Listing one harmless way to change the ring forbids the rest (see `isRestrictedRing`).
      allowed.push(
        Restriction.encode({
          kind: layout.RESTRICTION_REGISTER_OP,
          opcode: layout.UNREGISTER_BUFFERS,
        }),
      );
      register(fd, layout.REGISTER_RESTRICTIONS, Buffer.concat(allowed), allowed.length);
      register(fd, layout.REGISTER_ENABLE_RINGS);
      return new Uring(fd, params);
    } catch (error) {
      if (fd !== undefined) closeSync(fd);
      log.info(`using threads, as io_uring is not available: ${reasonOf(error)}`);
      return undefined;
    }
  }

  /** The caller keeps the vector at `address`, and what it points to, alive. */
  submit(
    done: Completion,
    opcode: number,
    fd: number,
    address: number,
    length: number,
    offset: number,
  ): void {
    const slot = this.claim(done);
    if (slot === undefined) {
      this.later(() => this.submit(done, opcode, fd, address, length, offset));
      return;
    }
    const at = (this.tail & (ENTRIES - 1)) * Submission.size;
    Submission.write(this.submissions, at, { opcode, fd, address, length, offset, slot });
    this.tail = (this.tail + 1) | 0;
    if (++this.unsent === SEND_GROUP) {
      this.send();
    } else if (!this.sendScheduled) {
      this.sendScheduled = true;
      process.nextTick(this.sendRest);
    }
  }

  poll(): boolean {
    return (Atomics.load(this.words, this.params.cq.tail / 4) | 0) !== this.head;
  }

  protected reap(): void {
    const { cq, cqEntries } = this.params;
    const tail = Atomics.load(this.words, cq.tail / 4) | 0;
    for (let left = REAP_GROUP; left > 0 && this.head !== tail; left--) {
      const at = cq.cqes + (this.head & (cqEntries - 1)) * Result.size;
      const { slot, result } = Result.read(this.rings, at);
      this.head = (this.head + 1) | 0;
      this.complete(slot, result);
    }
    Atomics.store(this.words, cq.head / 4, this.head);
  }

  private readonly sendRest = (): void => {
    const result = this.unsent > 0 ? this.send() : 0;
    const busy = result === -errno.EAGAIN || result === -errno.EBUSY || result === -errno.EINTR;
    if (!busy) check(result, 'io_uring_enter');
    this.sendScheduled = this.unsent > 0;
    if (this.sendScheduled) setImmediate(this.sendRest);
  };

  /** Never throws: what is in the ring is in flight, and stays there for `sendRest`. */
  private send(): number {
    Atomics.store(this.words, this.params.sq.tail / 4, this.tail);
    const result = enter(this.fd, this.unsent);
    if (result > 0) this.unsent -= result;
    return result;
  }
}

let shared: { ring: Uring | undefined } | undefined;

/** This thread's ring. It must first be asked for before the process is confined. */
export function sharedUring(): Uring | undefined {
  return (shared ??= { ring: Uring.open() }).ring;
}
