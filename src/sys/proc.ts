// Reading /proc, where whatever was listed may be gone before it is opened.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';

function readEach(folder: string, read: (entry: string) => string): string[] {
  return readdirSync(folder).flatMap((name) => {
    try {
      return [read(`${folder}/${name}`)];
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === 'ENOENT' || code === 'ESRCH') return [];
      throw error;
    }
  });
}

/** The text of one file, such as `comm`, for each of a process's threads. */
export function readThreadFiles(pid: number | 'self', file: string): string[] {
  return readEach(`/proc/${pid}/task`, (thread) => readFileSync(`${thread}/${file}`, 'utf8'));
}

/** What each of a process's descriptors is open on. */
export function descriptorTargets(pid: number | 'self'): string[] {
  return readEach(`/proc/${pid}/fd`, (link) => readlinkSync(link));
}
