import { UsageError } from 'belltrap';
import { type FileSystem, FileType } from '../file-system.js';
import { isName } from '../server/request.js';
import { MemoryTree } from './memory-tree.js';

export interface MemoryFolderOptions {
  /** The most that it holds, in bytes. The default is 32 MiB. */
  readonly size?: number;
  /** What it starts with, by path, as in `{ 'etc/motd': 'hello' }`. */
  readonly files?: Readonly<Record<string, string | Uint8Array>>;
  /** Who owns the folder and those files. The default is root. */
  readonly uid?: number;
  readonly gid?: number;
}

/** A folder that lives in the device's memory. It outlasts a reboot and is part of the saved state. */
export function memoryFolder(options: MemoryFolderOptions = {}): FileSystem {
  const { size = 32 * 2 ** 20, files = {}, uid = 0, gid = 0 } = options;
  const owner = { uid, gid };
  const tree = new MemoryTree(size, owner);
  for (const [given, content] of Object.entries(files)) {
    const names = given.replace(/^\//, '').split('/');
    if (!names.every(isName)) throw new UsageError(`'${given}' is no plain path to a file`);
    let path = '';
    for (const name of names.slice(0, -1)) {
      path += `/${name}`;
      if (!tree.stat(path)) tree.make(path, FileType.Folder | 0o755, owner);
    }
    tree.make(`/${names.join('/')}`, FileType.File | 0o644, owner, Buffer.from(content));
  }
  return tree;
}
