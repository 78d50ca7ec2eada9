import { closeSync } from 'node:fs';
import { reasonOf } from '../../base/errors.js';
import type * as pb from '../../generated/virtio_device.js';
import type { SharedRegion } from '../device-link.js';
import type { FdInbox } from './fd-channel.js';
import { required, toNumber } from './messages.js';
import { RpcError } from './rpc-error.js';

function* fdNamesIn(message: unknown): Generator<string> {
  if (typeof message !== 'object' || message === null) return;
  for (const [name, value] of Object.entries(message)) {
    if (/fdName$/i.test(name)) yield String(value);
    else yield* fdNamesIn(value);
  }
}

/** The files that one call names. They are closed when it ends, whether or not it used them. */
export class CallFiles implements Disposable {
  private readonly opened = new Map<string, number>();

  constructor(
    private readonly inbox: FdInbox,
    private readonly request: object,
    private readonly open: (path: string) => number,
  ) {}

  /** A descriptor that was passed, or nothing for an empty name. */
  named(name: string): number | undefined {
    return name === '' ? undefined : this.once(`fd ${name}`, () => this.inbox.take(name));
  }

  file(file: pb.File | undefined): number {
    const { path, fdName = '' } = required(file, 'a file');
    if (path === undefined) return required(this.named(fdName), "a file's path or descriptor");
    try {
      return this.once(`path ${path}`, () => this.open(path));
    } catch (cause) {
      throw new RpcError('INVALID_ARGUMENT', `cannot open ${path}: ${reasonOf(cause)}`, { cause });
    }
  }

  regions(regions: readonly pb.MemoryRegion[]): SharedRegion[] {
    return regions.map(({ guestAddress, size, file, fileOffset }) => ({
      guestAddress: toNumber(guestAddress),
      size: toNumber(size),
      fileOffset: toNumber(fileOffset),
      fd: this.file(file),
    }));
  }

  [Symbol.dispose](): void {
    for (const fd of this.opened.values()) closeSync(fd);
    for (const name of fdNamesIn(this.request)) {
      if (name !== '' && !this.opened.has(`fd ${name}`)) this.inbox.discard(name);
    }
  }

  private once(key: string, open: () => number): number {
    if (!this.opened.has(key)) this.opened.set(key, open());
    return this.opened.get(key)!;
  }
}
