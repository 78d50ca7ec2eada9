import { constants } from 'node:fs';
import { posix } from 'node:path';
import { type Field, field } from '../../base/field.js';
import { alignUp } from '../../base/size.js';
import { struct } from '../../base/struct.js';

const digits = field.text(8);
const hex: Field<number> = {
  size: digits.size,
  read: (bytes, at) => parseInt(digits.read(bytes, at), 16),
  write: (bytes, at, value) => digits.write(bytes, at, value.toString(16).padStart(8, '0')),
};

/** The "newc" header, from Linux's Documentation/driver-api/early-userspace/buffer-format.rst. */
const Header = struct({
  magic: field.text(6),
  inode: hex,
  mode: hex,
  owner: field.array(hex, 2),
  links: hex,
  modified: hex,
  size: hex,
  devices: field.array(hex, 4),
  nameSize: hex,
  checksum: hex,
});
const COMMON = {
  magic: '070701',
  owner: [0, 0],
  links: 1,
  modified: 0,
  devices: [0, 0, 0, 0],
  checksum: 0,
};

interface Entry {
  readonly mode: number;
  readonly data: Uint8Array;
}

const NOTHING = Buffer.alloc(0);
const padding = (length: number): Buffer => Buffer.alloc(alignUp(length, 4) - length);

/** An archive that Linux unpacks as its initramfs. Parent folders are added as needed. */
export class CpioArchive {
  private readonly entries = new Map<string, Entry>();

  addFolder(path: string): void {
    this.add(path, constants.S_IFDIR | 0o755, NOTHING);
  }

  addFile(path: string, data: string | Uint8Array, mode = 0o755): void {
    this.add(path, constants.S_IFREG | mode, typeof data === 'string' ? Buffer.from(data) : data);
  }

  addSymlink(path: string, target: string): void {
    this.add(path, constants.S_IFLNK | 0o777, Buffer.from(target));
  }

  toBuffer(): Buffer {
    const trailer: [string, Entry] = ['TRAILER!!!', { mode: 0, data: NOTHING }];
    const parts = [...this.entries, trailer].flatMap(([path, { mode, data }], inode) => {
      const name = Buffer.from(`${path}\0`);
      const sizes = { size: data.length, nameSize: name.length };
      const header = Header.encode({ ...COMMON, ...sizes, inode, mode });
      return [header, name, padding(header.length + name.length), data, padding(data.length)];
    });
    return Buffer.concat(parts);
  }

  private add(path: string, mode: number, data: Uint8Array): void {
    const name = posix.resolve('/', path).slice(1);
    const parent = posix.dirname(name);
    if (parent !== '.' && !this.entries.has(parent)) this.addFolder(parent);
    this.entries.set(name, { mode, data });
  }
}
