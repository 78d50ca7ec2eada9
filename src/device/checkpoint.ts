import { fstatSync, readSync, writeSync } from 'node:fs';
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';

/** Says where the last whole checkpoint is. A new file has none. */
const Header = struct({ offset: field.u32, length: field.u32 });

/** A device's saved data in a memory file. Whenever its writer dies, the file has a whole one. */
export class Checkpoint {
  constructor(private readonly fd: number) {}

  get exists(): boolean {
    return this.header().length > 0;
  }

  read(): Uint8Array {
    const { offset, length } = this.header();
    // The process that wrote the header is not trusted.
    const data = Buffer.alloc(Math.min(length, fstatSync(this.fd).size));
    return data.subarray(0, readSync(this.fd, data, 0, data.length, offset));
  }

  write(data: Uint8Array): void {
    const last = this.header();
    const fitsBefore = last.length === 0 || Header.size + data.length <= last.offset;
    const offset = fitsBefore ? Header.size : last.offset + last.length;
    writeSync(this.fd, data, 0, data.length, offset);
    writeSync(this.fd, Header.encode({ offset, length: data.length }), 0, Header.size, 0);
  }

  private header(): ReturnType<typeof Header.read> {
    const bytes = Buffer.alloc(Header.size);
    readSync(this.fd, bytes, 0, bytes.length, 0);
    return Header.read(bytes);
  }
}
