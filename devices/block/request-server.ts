import { type DescChain, type DeviceContext, field, ReadableChain, WritableChain } from 'belltrap';
import { TransferCounters } from './counters.js';
import * as protocol from './protocol.js';
import type { BlockStorage } from './storage.js';

const { Extent, RequestHeader, RequestType, SECTOR_SIZE, Status } = protocol;

type Served = void | Promise<void>;

/** Turns block requests into calls on a storage (virtio 1.2, section 5.2.6). */
export class RequestServer {
  /** For a driver that cannot flush: each write is durable before it completes. */
  writeThrough = false;
  private readonly reads = new TransferCounters();
  private readonly writes = new TransferCounters();
  private readonly others = {
    flush_ops: 0,
    discard_ops: 0,
    write_zeroes_ops: 0,
    io_errors: 0,
    invalid_requests: 0,
    unsupported_requests: 0,
  };

  constructor(
    private readonly storage: BlockStorage,
    private readonly id: Uint8Array,
    private readonly log: DeviceContext['log'] | undefined,
  ) {}

  counters(): Record<string, number> {
    return { ...this.reads.report('read'), ...this.writes.report('write'), ...this.others };
  }

  /** Gives a promise only if the request has to wait. */
  readonly serve = (desc: DescChain): Served => {
    const request = ReadableChain.from(desc);
    const reply = WritableChain.fromIgnoringReadable(desc);
    // With no room for a status, the driver could not be told what was done.
    if (reply.remainingBytes === 0) {
      this.others.invalid_requests++;
      return;
    }
    if (request.remainingBytes < RequestHeader.size) return this.invalid(reply);
    const { type, sector } = request.readValue(RequestHeader);
    try {
      switch (type) {
        case RequestType.In:
          if (request.remainingBytes > 0) return this.invalid(reply);
          return this.read(protocol.offsetOf(sector), reply);
        case RequestType.Out:
          return this.write(protocol.offsetOf(sector), request, reply);
        case RequestType.Flush:
          this.others.flush_ops++;
          return this.finishAfter(this.storage.flush?.(), reply);
        case RequestType.GetId:
          reply.write(this.id.subarray(0, reply.remainingBytes - 1));
          return finish(reply, Status.Ok);
        case RequestType.Discard:
        case RequestType.WriteZeroes:
          return this.clear(type === RequestType.Discard, request, reply);
        default:
          return this.unsupported(reply);
      }
    } catch (error) {
      this.failed(reply, error);
    }
  };

  /** Lets the storage get ready for a read while it serves the request before. */
  readonly preview = (desc: DescChain): void => {
    if (desc.readableBytes !== RequestHeader.size) return;
    const { type, sector } = ReadableChain.from(desc).readValue(RequestHeader);
    const offset = protocol.offsetOf(sector);
    if (type === RequestType.In && offset < this.storage.size) this.storage.prefetch?.(offset);
  };

  private read(offset: number, reply: WritableChain): Served {
    const length = reply.remainingBytes - 1;
    if (!this.isOnDisk(offset, length)) return this.invalid(reply);
    const started = this.reads.begin();
    const pending = this.storage.read(reply.take(length), offset);
    if (!isThenable(pending)) return this.finishRead(reply, length, started);
    return Promise.resolve(pending).then(
      () => this.finishRead(reply, length, started),
      (error: unknown) => this.failed(reply, error),
    );
  }

  private finishRead(reply: WritableChain, length: number, started: number): void {
    this.reads.end(length, started);
    reply.addWritten(length);
    finish(reply, Status.Ok);
  }

  private write(offset: number, request: ReadableChain, reply: WritableChain): Served {
    const length = request.remainingBytes;
    if (!this.storage.write || reply.remainingBytes > 1 || !this.isOnDisk(offset, length)) {
      return this.invalid(reply);
    }
    const started = this.writes.begin();
    return Promise.resolve(this.durably(this.storage.write(request.take(), offset))).then(
      () => {
        this.writes.end(length, started);
        finish(reply, Status.Ok);
      },
      (error: unknown) => this.failed(reply, error),
    );
  }

  /** Discard and write-zeroes. Every extent is checked before any is touched. */
  private clear(discard: boolean, request: ReadableChain, reply: WritableChain): Served {
    const { storage } = this;
    if (!storage.write) return this.invalid(reply);
    if (discard ? !storage.discard : !storage.writeZeroes) return this.unsupported(reply);
    const count = request.remainingBytes / Extent.size;
    if (!Number.isInteger(count) || count > protocol.MAX_EXTENTS) return this.invalid(reply);
    const extents = Array.from({ length: count }, () => {
      const { sector, sectors, flags } = request.readValue(Extent);
      return { offset: protocol.offsetOf(sector), length: sectors * SECTOR_SIZE, flags };
    });
    const allowed = discard ? 0 : protocol.FLAG_UNMAP;
    if (extents.some(({ flags }) => (flags & ~allowed) !== 0)) return this.unsupported(reply);
    const fits = ({ offset, length }: (typeof extents)[number]): boolean =>
      length <= protocol.MAX_EXTENT_SECTORS * SECTOR_SIZE && this.isOnDisk(offset, length);
    if (!extents.every(fits)) return this.invalid(reply);

    this.others[discard ? 'discard_ops' : 'write_zeroes_ops']++;
    const clearAll = async (): Promise<void> => {
      for (const { offset, length, flags } of extents) {
        if (discard) await storage.discard?.(offset, length);
        else await storage.writeZeroes?.(offset, length, flags !== 0);
      }
    };
    return this.finishAfter(this.durably(clearAll()), reply);
  }

  private durably(change: unknown): unknown {
    return this.writeThrough ? Promise.resolve(change).then(() => this.storage.flush?.()) : change;
  }

  private finishAfter(work: unknown, reply: WritableChain): Promise<void> {
    return Promise.resolve(work).then(
      () => finish(reply, Status.Ok),
      (error: unknown) => this.failed(reply, error),
    );
  }

  private isOnDisk(offset: number, length: number): boolean {
    return length % SECTOR_SIZE === 0 && offset + length <= this.storage.size;
  }

  private invalid(reply: WritableChain): void {
    this.others.invalid_requests++;
    finish(reply, Status.IoError);
  }

  private unsupported(reply: WritableChain): void {
    this.others.unsupported_requests++;
    finish(reply, Status.Unsupported);
  }

  private failed(reply: WritableChain, error: unknown): void {
    this.others.io_errors++;
    const { code = 'error', message = String(error) } = Object(
      error,
    ) as Partial<NodeJS.ErrnoException>;
    this.log?.warnOnce(`storage ${code}`, `the guest was given an I/O error: ${message}`);
    finish(reply, Status.IoError);
  }
}

function isThenable(value: unknown): boolean {
  return typeof value === 'object' && value !== null && 'then' in value;
}

/** The status is the chain's last byte, whatever comes before it. */
function finish(reply: WritableChain, status: number): void {
  if (reply.remainingBytes > 1) reply.take(reply.remainingBytes - 1);
  reply.writeValue(field.u8, status);
}
