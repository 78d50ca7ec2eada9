import { type ChildProcess, spawn, type StdioOptions } from 'node:child_process';
import { closeSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { settlesWithin, withDeadline } from '../base/deadline.js';
import { BelltrapError } from '../base/errors.js';
import { log, Logger } from '../base/log.js';
import { packagePath } from '../base/package-root.js';
import type { Inheritance } from '../device/keeper.js';
import type { RateLimit } from '../device/rate-limiter.js';
import { isModulePath } from '../device/load-definition.js';
import { Warden } from '../sys/confine/warden.js';
import { socketPair } from '../sys/unix-socket.js';
import { ChildChannel } from './child-channel.js';
import { harmlessEnvironment } from './confine/inheritance.js';
import { type ConfinementSettings, warnOfMissingMechanisms } from './confine/settings.js';
import type { Birth } from './parent-channel.js';

/** Starting Node takes seconds under a software CPU. */
const START_TIMEOUT_MS = 120_000;
const STOP_TIMEOUT_MS = 30_000;
/** Leaves room for the socket's name within the 107 bytes that a socket path can have. */
const MAX_FOLDER_BYTES = 64;

export interface ProcessSettings extends ConfinementSettings {
  /** Names the device in messages. The default is the device's name. */
  readonly id?: string;
  /** `inherit` gives the device our standard input and output. It always has our standard error. */
  readonly stdio?: 'inherit' | 'ignore' | undefined;
  /** Descriptors of ours that the device gets too, under the same numbers. */
  readonly fds?: readonly number[];
  readonly rateLimit?: RateLimit | undefined;
  /** @internal Buckets that the device shares with others, or with its earlier processes. */
  readonly rateLimitFd?: number | undefined;
  /** @internal In place of a path of the process's own. */
  readonly vhostUserPath?: string | undefined;
  /** @internal The device serves vhost-user, and gRPC only for watching it. */
  readonly vhostUser?: boolean;
  /** @internal In our descriptors' numbers. */
  readonly inheritance?: Inheritance;
}

export class ComponentError extends BelltrapError<'START_FAILED' | 'START_TIMEOUT'> {}

export function makeSocketFolder(): string {
  const parent = Buffer.byteLength(tmpdir()) <= MAX_FOLDER_BYTES ? tmpdir() : '/tmp';
  return mkdtempSync(join(parent, 'belltrap-'));
}

/** Gives each descriptor that the child needs a number there. */
function placeDescriptors(
  { stdio = 'ignore', fds = [], inheritance, rateLimit, rateLimitFd }: ProcessSettings,
  ours: Pick<Birth, 'line' | 'warden'>,
): { birth: Birth; table: StdioOptions } {
  const table: (number | 'inherit' | 'ignore' | undefined)[] = [stdio, stdio, 'inherit'];
  for (const fd of fds) table[fd] = fd;
  const place = (fd: number): number => {
    let free = 0;
    while (table[free] !== undefined) free++;
    table[free] = fd;
    return free;
  };
  const birth = {
    line: place(ours.line),
    warden: place(ours.warden),
    rateLimit,
    rateLimitFd: rateLimitFd === undefined ? undefined : place(rateLimitFd),
    inheritance: inheritance && {
      ...inheritance,
      checkpointFd: place(inheritance.checkpointFd),
      kept: Object.fromEntries(Object.entries(inheritance.kept).map(([n, fd]) => [n, place(fd)])),
    },
  };
  return { birth, table: Array.from(table, (entry) => entry ?? 'ignore') };
}

/** A child process that runs `belltrap device`, with its sockets in a private folder. */
export class DeviceProcess implements AsyncDisposable {
  readonly socketPath: string;
  /** Served only if the settings ask for it. */
  readonly vhostUserPath: string;
  /** Resolves, never rejects, when the process has ended: to how, such as "was killed by SIGKILL". */
  readonly exited: Promise<string>;
  /**
   * Resolves once the device is listening, or rejects with its reason for not starting. Under a
   * supervisor it gives the descriptors to keep.
   */
  readonly ready: Promise<Map<string, number>>;
  private readonly child: ChildProcess;
  private readonly cleared: Promise<void>;

  constructor(nameOrModule: string, options: object, settings: ProcessSettings = {}) {
    const { id = nameOrModule, seccomp = true, landlock = true } = settings;
    warnOfMissingMechanisms(settings, log);
    const flags = [`--id=${id}`, `--options=${JSON.stringify(options)}`];
    flags.push(`--seccomp=${seccomp}`, `--landlock=${landlock}`);
    flags.push(...Array<string>(Logger.verbosity).fill('-v'));
    const warden = new Warden();
    const [line, theirLine] = socketPair('packet');
    const channel = new ChildChannel(line);
    try {
      const folder = makeSocketFolder();
      warden.line.addRule('folder', folder);
      this.socketPath = join(folder, 'device');
      this.vhostUserPath = settings.vhostUserPath ?? join(folder, 'vhost');
      const { birth, table } = placeDescriptors(settings, {
        line: theirLine,
        warden: warden.line.fd,
      });
      flags.push(`--grpc=unix:${this.socketPath}`, `--parent=${JSON.stringify(birth)}`);
      if (settings.vhostUser) flags.push(`--vhost-user=${this.vhostUserPath}`);
      const args = [packagePath('dist/cli.cjs'), 'device', nameOrModule, ...flags];
      const env = harmlessEnvironment();
      // Node parses these at start, which takes as long as all the rest. No built-in device uses TLS.
      if (!isModulePath(nameOrModule)) delete env.NODE_EXTRA_CA_CERTS;
      this.child = spawn(process.execPath, args, { stdio: table, env });
      if (this.child.pid !== undefined) warden.line.watch(this.child.pid);
    } catch (error) {
      channel[Symbol.dispose]();
      warden.finishNow();
      throw error;
    } finally {
      closeSync(theirLine);
    }
    this.exited = new Promise<string>((resolve) => {
      this.child.on('error', (error) => resolve(`could not be run: ${error.message}`));
      this.child.once('exit', (status, signal) =>
        resolve(signal ? `was killed by ${signal}` : `exited with status ${String(status)}`),
      );
    });
    this.cleared = this.exited.then(async (how) => {
      channel.abandon(new ComponentError('START_FAILED', `${id} ${how} before it was ready`));
      channel[Symbol.dispose]();
      await warden[Symbol.asyncDispose]();
    });
    const late = (): Error => new ComponentError('START_TIMEOUT', `${id} did not start in time`);
    this.ready = withDeadline(channel.report, START_TIMEOUT_MS, late);
    this.ready.catch(() => undefined);
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  kill(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  /** Asks the process to finish and flush, kills it if it does not, and waits until it is gone. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.kill('SIGTERM');
    this.kill('SIGCONT');
    if (!(await settlesWithin(this.exited, STOP_TIMEOUT_MS))) this.kill('SIGKILL');
    await this.cleared;
  }
}
