import { spawn } from 'node:child_process';
import { buffer, text } from 'node:stream/consumers';
import { BelltrapError } from '../../base/errors.js';

const DEADLINE_MS = 15 * 60_000;

/** Runs a program to its end and gives its output. A failure carries its last line of errors. */
export async function runTool(
  command: string,
  args: readonly string[],
  cwd?: string,
): Promise<Buffer> {
  const child = spawn(command, args, {
    cwd,
    env: { ...process.env, LC_ALL: 'C' },
    stdio: ['ignore', 'pipe', 'pipe'],
    signal: AbortSignal.timeout(DEADLINE_MS),
  });
  const exited = new Promise<number | null>((resolve, reject) => {
    child.on('close', resolve);
    child.on('error', (cause) => {
      const reason = cause.name === 'AbortError' ? 'it took too long' : 'is it installed?';
      reject(new BelltrapError('NO_TOOL', `cannot run ${command}: ${reason}`, { cause }));
    });
  });
  const [status, output, errors] = await Promise.all([
    exited,
    buffer(child.stdout),
    text(child.stderr),
  ]);
  if (status === 0) return output;
  throw new BelltrapError('TOOL_FAILED', `${command} failed: ${errors.trim().split('\n').pop()!}`);
}
