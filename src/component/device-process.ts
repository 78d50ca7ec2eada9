import { type ChildProcess, spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { settlesWithin, withDeadline } from '../base/deadline.js';
import { BelltrapError } from '../base/errors.js';
import { Logger } from '../base/log.js';
import { packagePath } from '../base/package-root.js';
import { errorFromReport, type StartReport } from './parent-channel.js';

/** Starting Node takes seconds under a software CPU. */
const START_TIMEOUT_MS = 120_000;
const STOP_TIMEOUT_MS = 30_000;
const PARENT_FD = 3;
/** Leaves room for the socket's name within the 107 bytes that a socket path can have. */
const MAX_FOLDER_BYTES = 64;

export interface ProcessSettings {
  /** Names the device in messages. The default is the device's name. */
  readonly id?: string;
  /** `inherit` gives the device our standard input and output. It always has our standard error. */
  readonly stdio?: 'inherit' | 'ignore';
}

export class ComponentError extends BelltrapError<'START_FAILED' | 'START_TIMEOUT'> {}

function makeSocketFolder(): string {
  const parent = Buffer.byteLength(tmpdir()) <= MAX_FOLDER_BYTES ? tmpdir() : '/tmp';
  return mkdtempSync(join(parent, 'belltrap-'));
}

/** A child process that runs `belltrap device`, with its socket in a private folder. */
export class DeviceProcess implements AsyncDisposable {
  readonly socketPath: string;
  /** Resolves, never rejects, when the process has ended: to how, such as "was killed by SIGKILL". */
  readonly exited: Promise<string>;
  /** Resolves once the device is listening, or rejects with its reason for not starting. */
  readonly ready: Promise<void>;
  private readonly child: ChildProcess;

  constructor(nameOrModule: string, options: object, settings: ProcessSettings = {}) {
    const { id = nameOrModule, stdio = 'ignore' } = settings;
    const folder = makeSocketFolder();
    this.socketPath = join(folder, 'device');
    const args = [
      ...[packagePath('dist/cli.js'), 'device', nameOrModule, `--grpc=unix:${this.socketPath}`],
      ...[`--id=${id}`, `--options=${JSON.stringify(options)}`, `--parent-fd=${PARENT_FD}`],
      ...Array<string>(Logger.verbosity).fill('-v'),
    ];
    this.child = spawn(process.execPath, args, { stdio: [stdio, stdio, 'inherit', 'pipe'] });
    this.exited = new Promise<string>((resolve) => {
      this.child.once('error', (error) => resolve(`could not be run: ${error.message}`));
      this.child.once('close', (status, signal) =>
        resolve(signal ? `was killed by ${signal}` : `exited with status ${String(status)}`),
      );
    }).finally(() => rmSync(folder, { recursive: true, force: true }));
    const late = (): Error => new ComponentError('START_TIMEOUT', `${id} did not start in time`);
    this.ready = withDeadline(this.awaitReport(id), START_TIMEOUT_MS, late);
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
    if (!(await settlesWithin(this.exited, STOP_TIMEOUT_MS))) this.kill('SIGKILL');
    await this.exited;
  }

  private awaitReport(id: string): Promise<void> {
    return new Promise((resolve, reject) => {
      let text = '';
      const line = this.child.stdio[PARENT_FD] as Readable | null;
      line?.on('error', () => undefined);
      line?.setEncoding('utf8').on('data', (chunk: string) => {
        // The device is not trusted: only its first line counts, and only so much of it.
        if (text.includes('\n') || text.length > 65_536) return;
        text += chunk;
        if (!text.includes('\n')) return;
        try {
          const report = JSON.parse(text) as StartReport;
          if (report.ready) resolve();
          else reject(errorFromReport(report));
        } catch (cause) {
          reject(new ComponentError('START_FAILED', `${id} gave no start report`, { cause }));
        }
      });
      void this.exited.then((how) => {
        reject(new ComponentError('START_FAILED', `${id} ${how} before it was ready`));
      });
    });
  }
}
