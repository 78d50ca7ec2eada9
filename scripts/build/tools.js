import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

export const CC = process.env.CC ?? 'cc';
/** A newer compiler's warning must not stop a user's build, so only CI makes it an error. */
export const WARNINGS = ['-Wall', '-Wextra', ...(process.env.CI ? ['-Werror'] : [])];

export function run(command, args) {
  return new Promise((resolve, reject) => {
    spawn(command, args, { stdio: 'inherit' })
      .on('error', () => reject(new Error(`cannot run ${command}: is it installed?`)))
      .on('exit', (status) => (status === 0 ? resolve() : reject(new Error(`${command} failed`))));
  });
}

export const filesIn = (folder) => readdirSync(folder).map((name) => join(folder, name));

export function isFresh(output, inputs) {
  if (!existsSync(output)) return false;
  const built = statSync(output).mtimeMs;
  return inputs.every((input) => statSync(input).mtimeMs < built);
}

/** Leaves an unchanged file alone, so that processes which are loading it are not disturbed. */
export function writeIfChanged(path, content) {
  if (existsSync(path) && readFileSync(path).equals(Buffer.from(content))) return;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}
