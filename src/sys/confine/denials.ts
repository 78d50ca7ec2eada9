import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import { addon } from '../addon.js';
import { receiveWithFds } from '../fd-passing.js';
import { FdWatcher } from '../fd-watcher.js';
import { check } from '../syscall.js';
import { socketPair } from '../unix-socket.js';

const native = addon as {
  trapInstall(reports: number): number;
  syscallName(number: number): string | undefined;
};

/** `struct denial` of native/confine-trap.c. */
const Report = struct({
  number: field.u32,
  first: field.u32,
  second: field.u32,
  family: field.u16,
  address: field.bytes(108),
});
const AF_UNIX = 1;

/** A system call that the filter refused. */
export interface Denial {
  readonly call: string;
  /** The low halves of its first two arguments. */
  readonly first: number;
  readonly second: number;
  /** For `connect`: a Unix socket's path, or a port. */
  readonly target: string | number;
}

/** Makes trapped calls fail with EPERM, and tells of them. It lasts as long as the process. */
export class DenialFeed {
  private readonly socket: number;
  private readonly bytes = Buffer.alloc(Report.size);

  constructor(private readonly listener: (denial: Denial) => void) {
    const [ours, handlers] = socketPair('packet');
    this.socket = ours;
    check(native.trapInstall(handlers), 'sigaction');
    new FdWatcher(ours, () => this.catchUp()).want({ readable: true }).unref();
  }

  /** Tells now of what would otherwise wait for the event loop. */
  catchUp(): void {
    while (receiveWithFds(this.socket, this.bytes)?.length) {
      const { number, first, second, family, address } = Report.read(this.bytes);
      const raw = Buffer.from(address);
      const target = family === AF_UNIX ? raw.toString().split('\0', 1)[0]! : raw.readUint16BE();
      this.listener({ call: native.syscallName(number) ?? `${number}`, first, second, target });
    }
  }
}
