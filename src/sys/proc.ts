// Reading /proc, where whatever was listed may be gone before it is opened.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';

/** By the number that names each entry. */
function readEach(folder: string, read: (entry: string) => string): Map<number, string> {
  const found = new Map<number, string>();
  for (const name of readdirSync(folder)) {
    try {
      found.set(Number(name), read(`${folder}/${name}`));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code !== 'ENOENT' && code !== 'ESRCH') throw error;
    }
  }
  return found;
}

/** The text of one file, such as `comm`, for each of a process's threads. */
export function readThreadFiles(pid: number | 'self', file: string): string[] {
  const read = (thread: string): string => readFileSync(`${thread}/${file}`, 'utf8');
  return [...readEach(`/proc/${pid}/task`, read).values()];
}

/** Each descriptor past standard error, and what /proc calls it, such as `pipe:[123]`. */
export function openDescriptors(pid: number | 'self' = 'self'): Map<number, string> {
  const found = readEach(`/proc/${pid}/fd`, (link) => readlinkSync(link));
  for (const standard of [0, 1, 2]) found.delete(standard);
  return found;
}
