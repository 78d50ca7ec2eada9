import { pathFromBytes } from '../../../base/path-bytes.js';
import { asyncSyscall } from '../../../sys/io/thread-pool.js';
import { cPath } from './pinned-file.js';
import type { Resolver } from './resolver.js';

const getxattr = asyncSyscall('getxattr');
const listxattr = asyncSyscall('listxattr');
const setxattr = asyncSyscall('setxattr');
const removexattr = asyncSyscall('removexattr');

/** Linux's limit on a value, and on a list of names. */
const MAX_BYTES = 2 ** 16;

/** The extended attributes of the files in a `HostFolder`. */
export class FolderXattrs {
  /** @internal */
  constructor(private readonly resolver: Resolver) {}

  /** Fails with ENODATA if the file has no such attribute. */
  async get(path: string, name: string): Promise<Uint8Array> {
    using file = await this.resolver.pin(path);
    const value = Buffer.alloc(MAX_BYTES);
    return value.subarray(0, await getxattr(file.procPath, cPath(name), value, value.length));
  }

  async list(path: string): Promise<string[]> {
    using file = await this.resolver.pin(path);
    const names = Buffer.alloc(MAX_BYTES);
    const length = await listxattr(file.procPath, names, names.length);
    return pathFromBytes(names, 0, length).split('\0').slice(0, -1);
  }

  /** `flags` are those of setxattr(2). */
  async set(path: string, name: string, value: Uint8Array, flags = 0): Promise<void> {
    using file = await this.resolver.pin(path);
    await setxattr(file.procPath, cPath(name), value, value.length, flags);
  }

  async remove(path: string, name: string): Promise<void> {
    using file = await this.resolver.pin(path);
    await removexattr(file.procPath, cPath(name));
  }
}
