import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { promisify } from 'node:util';
import { settlesWithin } from '../../base/deadline.js';
import { log } from '../../base/log.js';
import type { CharEnd } from '../../sys/char-end.js';
import { QemuError, Qmp } from './qmp.js';

export const QEMU = 'qemu-system-x86_64';
/** The sockets that QEMU inherits. */
export const Channel = { qmp: 3, serial: 4, console: 5 } as const;
const LIFELINE = 6;
const STOP_MS = 30_000;
const CHUNK = 4096;

/** QEMU cannot be told to follow its parent. This kills it if our end of the lifeline closes. */
const WATCHDOG = `(read _ <&${LIFELINE} || kill -9 $$) 2>&- 3>&- 4>&- 5>&- & exec "$@" ${LIFELINE}>&-`;

/** Such as 702 for 7.2, or nothing if QEMU is not installed. */
export async function qemuVersion(): Promise<number | undefined> {
  const { stdout } = await promisify(execFile)(QEMU, ['--version']).catch(() => ({ stdout: '' }));
  const [, major, minor] = /version (\d+)\.(\d+)/.exec(stdout) ?? [];
  return major === undefined ? undefined : Number(major) * 100 + Number(minor);
}

/** A running QEMU. It does not outlive this process, however that ends. */
export class QemuProcess implements AsyncDisposable {
  readonly qmp: Qmp;
  /** Rejects when QEMU has gone, with what it said last. */
  readonly ended: Promise<never>;
  /** Until this is set, what QEMU says is kept for `ended` only. */
  showMessages = false;
  private readonly child: ChildProcess;
  private readonly outputs: Promise<void>[] = [];

  constructor(args: readonly string[]) {
    log.info(`${QEMU} ${args.join(' ')}`);
    // In a session of its own, the terminal's signals reach only us, and we stop it in good order.
    const child = (this.child = spawn('/bin/sh', ['-c', WATCHDOG, 'sh', QEMU, ...args], {
      detached: true,
      stdio: ['ignore', 'ignore', 'pipe', 'pipe', 'pipe', 'pipe', 'pipe'],
    }));
    for (const stream of child.stdio) stream?.on('error', () => undefined);
    let last = '';
    const messages = createInterface({ input: child.stderr! }).on('line', (line) => {
      last = `: ${line}`;
      if (this.showMessages) log.warn(line);
      else log.info(line);
    });
    const said = new Promise((resolve) => messages.once('close', resolve));
    this.ended = new Promise((_, reject) => {
      child.once('error', reject);
      child.once('exit', (status, signal) => {
        this.socket(LIFELINE).end('\n');
        const how = signal ? `was killed by ${signal}` : `exited with status ${String(status)}`;
        void said.then(() => reject(new QemuError(`QEMU ${how}${last}`)));
      });
    });
    this.ended.catch(() => undefined);
    this.qmp = new Qmp(this.socket(Channel.qmp), this.ended);
  }

  /** Joins one of the guest's character devices to its end on the host, with back-pressure. */
  bridge(channel: 'serial' | 'console', end: CharEnd): void {
    const socket = this.socket(Channel[channel]);
    const output = async (): Promise<void> => {
      for await (const bytes of socket) if (!end.write(bytes as Buffer)) await end.drained();
    };
    const input = async (): Promise<void> => {
      while (socket.writable && (await end.readable())) {
        await new Promise((sent) => socket.write(end.read(CHUNK), sent));
      }
    };
    this.outputs.push(output().catch(() => undefined));
    void input();
  }

  /** Lets QEMU stop its devices, and passes on the guest's last output. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.showMessages = false;
    this.child.kill('SIGTERM');
    if (!(await settlesWithin(this.ended, STOP_MS))) this.child.kill('SIGKILL');
    await this.ended.catch(() => undefined);
    await settlesWithin(Promise.all(this.outputs), 1000);
    for (const fd of Object.values(Channel)) this.socket(fd).destroy();
  }

  private socket(fd: number): Duplex {
    return (this.child.stdio as unknown[])[fd] as Duplex;
  }
}
