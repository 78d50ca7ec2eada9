// The two ends of a warden (native/warden/main.c): its owner's, and its device's.
import { closeSync } from 'node:fs';
import { BelltrapError, reasonOf } from '../../base/errors.js';
import { packagePath } from '../../base/package-root.js';
import { addon } from '../addon.js';
import { setBlocking } from '../fd.js';
import { sendWithFds } from '../fd-passing.js';
import { FdWatcher } from '../fd-watcher.js';
import { cString, rawSyscall, SystemError } from '../syscall.js';
import { shutDownWriting, socketPair } from '../unix-socket.js';

const native = addon as {
  wardenSpawn(program: Uint8Array, requests: number, owner: number): number;
  wardenUse(socket: number): void;
  wardenAsk(request: number, subject: Uint8Array, length: number, fd: number): number;
};
const pidfdOpen = rawSyscall('pidfd_open');
const wait4 = rawSyscall('wait4');

/** As in native/warden/message.h, which says what each means. */
const RULES = { socketFile: 's', folder: 'd', ownFile: 'f', unix: 'u', tcp: 't', clients: 'm' };
const REQUESTS = { open: 'O', remove: 'R' };
const [RULE_PROCESS, SEAL] = ['p', '.'];

/** The socket on which a warden takes its rules, and then its device's requests. */
export class WardenLine {
  constructor(readonly fd: number) {}

  addRule(kind: keyof typeof RULES, subject: string): void {
    this.send(RULES[kind] + subject);
  }

  /** Names a child of ours, which the warden kills if it outlives the owner for long. */
  watch(pid: number): void {
    const handle = pidfdOpen(pid, 0);
    if (handle < 0) return;
    this.send(RULE_PROCESS, [handle]);
    closeSync(handle);
  }

  /** Ends the rules, and makes this the warden that the process asks. */
  seal(): void {
    this.send(SEAL);
    setBlocking(this.fd);
    native.wardenUse(this.fd);
  }

  /** After `seal`. Gives 0, a descriptor, or -errno; -EPERM if no rule allows it. */
  ask(request: keyof typeof REQUESTS, path: string, fd = -1): number {
    const subject = Buffer.from(path);
    return native.wardenAsk(REQUESTS[request].charCodeAt(0), subject, subject.length, fd);
  }

  private send(text: string, fds: number[] = []): void {
    if (sendWithFds(this.fd, Buffer.from(text), fds) !== undefined) return;
    throw new BelltrapError('TOO_MANY_RULES', 'the device declares too many sockets and ports');
  }
}

/** A warden's process. It clears up and exits when it is disposed, or when this process dies. */
export class Warden implements AsyncDisposable {
  readonly line: WardenLine;
  private readonly owner: number;
  private readonly pid: number;

  constructor() {
    const [requests, theirRequests] = socketPair('packet');
    const [owner, theirOwner] = socketPair();
    const program = packagePath('dist/native/belltrap-warden');
    this.pid = native.wardenSpawn(cString(program), theirRequests, theirOwner);
    for (const fd of [theirRequests, theirOwner]) closeSync(fd);
    if (this.pid < 0) {
      for (const fd of [requests, owner]) closeSync(fd);
      const reason = reasonOf(new SystemError(this.pid, 'spawn'));
      throw new BelltrapError(
        'NO_WARDEN',
        `cannot run ${program} (${reason}): run 'npm run build'`,
      );
    }
    this.line = new WardenLine(requests);
    this.owner = owner;
  }

  /** Ends it without its clearing anything up. It must still be disposed. */
  dismiss(): void {
    process.kill(this.pid, 'SIGKILL');
  }

  /** Blocks until the warden has cleared up, for a process that is exiting. */
  finishNow(): void {
    for (const fd of [this.owner, this.line.fd]) closeSync(fd);
    wait4(this.pid);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    shutDownWriting(this.owner);
    await new Promise<void>((gone) => {
      const watcher = new FdWatcher(this.owner, () => {
        watcher[Symbol.dispose]();
        gone();
      }).want({ readable: true });
    });
    this.finishNow();
  }
}
