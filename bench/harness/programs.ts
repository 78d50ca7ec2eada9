import { type ChildProcess, execFileSync, spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { settlesWithin } from '../../src/base/deadline.js';
import { packagePath } from '../../src/base/package-root.js';
import { connectUnix } from '../../src/sys/unix-socket.js';

const DEADLINE_MS = 120_000;
const LIMITS = { timeout: DEADLINE_MS, killSignal: 'SIGKILL' } as const;
const compiled = new Set<string>();

/** The command line of `belltrap`. */
export function belltrap(...args: string[]): string[] {
  return [process.execPath, packagePath('dist/cli.cjs'), ...args];
}

/** Compiles bench/c/NAME.c, once, and gives the program's path. */
export function cProgram(name: string): string {
  const path = packagePath(`build/bench/${name}`);
  const flags = ['-O2', '-Wall', '-Wextra', '-Werror', '-D_GNU_SOURCE', '-o', path];
  if (!compiled.has(name)) execFileSync('cc', [...flags, packagePath(`bench/c/${name}.c`)]);
  compiled.add(name);
  return path;
}

/** Runs a program to its end, and gives what it printed. `fds` become its descriptors from 3. */
export async function output([program, ...args]: string[], fds: number[] = []): Promise<string> {
  const child = spawn(program!, args, { ...LIMITS, stdio: ['ignore', 'pipe', 'pipe', ...fds] });
  const ended = once(child, 'close');
  const [printed, errors] = await Promise.all([text(child.stdout!), text(child.stderr!), ended]);
  if (child.exitCode !== 0) throw new Error(`${program!} failed: ${errors.trim()}`);
  return printed;
}

/** A server that runs until it is disposed. */
export class Server implements AsyncDisposable {
  private readonly child: ChildProcess;
  private readonly ended: Promise<unknown>;

  constructor([program, ...args]: string[], options: SpawnOptions = {}) {
    this.child = spawn(program!, args, { ...LIMITS, stdio: 'ignore', ...options });
    this.ended = once(this.child, 'exit').catch(() => undefined);
  }

  get pid(): number {
    return this.child.pid!;
  }

  /** Tries `connect` until it works, for as long as the server lives. */
  async reach<T>(connect: () => T | Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await connect();
      } catch (cause) {
        if (
          this.child.pid === undefined ||
          (this.child.exitCode ?? this.child.signalCode) !== null
        ) {
          throw new Error(`${this.child.spawnargs.join(' ')} did not start`, { cause });
        }
        await sleep(1);
      }
    }
  }

  listensOn(path: string): Promise<void> {
    return this.reach(() => closeSync(connectUnix(path)));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.child.kill('SIGTERM');
    // qemu-storage-daemon can hang on SIGTERM, and syncing a benchmark's writes is of no use.
    if (!(await settlesWithin(this.ended, 100))) this.child.kill('SIGKILL');
    await this.ended;
  }
}
