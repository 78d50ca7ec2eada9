import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = `${ROOT}dist/cli.cjs`;

/** Starts a program that is killed at its deadline, or when the test ends. */
export function launch(command, args, { timeout = 50_000, ...options } = {}) {
  const child = spawn(command, args, { timeout, killSignal: 'SIGKILL', ...options });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name]?.on('data', (data) => (output[name] += data));
  const exited = new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (status, signal) => resolve({ status, signal, ...output }));
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  return { child, output, exited };
}

/** Starts the built command line. */
export const belltrap = (args, options = {}) => launch(process.execPath, [CLI, ...args], options);
