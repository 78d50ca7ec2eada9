import { removeOwnFile } from '../sys/own-files.js';
import { boundPath } from '../sys/unix-socket.js';
import { Checkpoint } from './checkpoint.js';

/** What a supervisor hands to a device's process. */
export interface Inheritance {
  /** What earlier processes kept, by name. */
  readonly kept: Readonly<Record<string, number>>;
  readonly checkpointFd: number;
  /** The device opens without its locks, and waits for `acquire`. */
  readonly standby?: boolean | undefined;
  /** The process before this one died, so this one starts from the last checkpoint. */
  readonly recovering?: boolean | undefined;
  /** The driver was running the device when that happened. */
  readonly running?: boolean | undefined;
}

/** A device's side of what outlives its process. With no supervisor, nothing does. */
export class Keeper implements Disposable {
  /** What `keep` has opened, and the supervisor has yet to be given. */
  readonly opened = new Map<string, number>();
  readonly checkpoint: Checkpoint | undefined;
  /** The process is about to end, so its last reset is not the driver's, and is not recorded. */
  stopping = false;
  private readonly sockets: string[] = [];

  /** In `standby` the device opens without its locks. */
  constructor(
    readonly inheritance?: Inheritance,
    readonly standby = inheritance?.standby ?? false,
  ) {
    this.checkpoint = inheritance && new Checkpoint(inheritance.checkpointFd);
  }

  /** The socket files that the supervisor removes. */
  get keptPaths(): readonly string[] {
    return this.inheritance ? this.sockets : [];
  }

  readonly keep = (name: string, open: () => number): number => {
    const { kept = {} } = this.inheritance ?? {};
    if (!Object.hasOwn(kept, name) && !this.opened.has(name)) this.opened.set(name, open());
    const fd = this.opened.get(name) ?? kept[name]!;
    const path = boundPath(fd);
    if (path !== undefined) this.sockets.push(path);
    return fd;
  };

  /** The checkpoint to start from, if there is one. */
  recovery(): Uint8Array | undefined {
    return this.inheritance?.recovering && this.checkpoint?.exists
      ? this.checkpoint.read()
      : undefined;
  }

  [Symbol.dispose](): void {
    if (!this.inheritance) this.sockets.splice(0).forEach(removeOwnFile);
  }
}
