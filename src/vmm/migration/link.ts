import { closeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { crc32 } from 'node:zlib';
import { settlesWithin } from '../../base/deadline.js';
import { codeOf, reasonOf } from '../../base/errors.js';
import { field } from '../../base/field.js';
import { MiB } from '../../base/size.js';
import { struct } from '../../base/struct.js';
import { schema, type Step } from '../../generated/snapshot.js';
import { messageCodec } from '../../transport/grpc/message-codec.js';
import { MigrationError } from '../errors.js';
import { BLOCK_SIZE } from '../snapshot/page-set.js';

/** What a source sends first. On a Unix socket, descriptors come with it. */
export const GREETING = Buffer.from('BELLMOVE');

/** A step follows, and then the contents of its block, which has a checksum of its own. */
const Frame = struct({ stepSize: field.u32, dataSize: field.u32, checksum: field.u32 });
const codec = messageCodec<Step>(schema, 'belltrap.snapshot.v1.Step');

/** How long the other side may keep this one waiting. */
export const SILENCE_MS = 60_000;
const GOODBYE_MS = 2000;

/** OpenSSL's messages have its source lines in them, and its reason apart. */
export function troubleOf(error: unknown): string {
  const { reason } = Object(error) as { reason?: unknown };
  return typeof reason === 'string' ? `TLS: ${reason}` : reasonOf(error);
}

/** One connection between two monitors. Every wait on it has a deadline. */
export class Link implements Disposable {
  /** Everything that has been sent, in bytes. */
  sent = 0;
  /** Enough for an offer. Only a machine's state needs more. */
  largestStep = 8 * MiB;
  private failure: Error | undefined;
  private wake: (() => void) | undefined;

  /** It takes over the socket, and `fds`. */
  constructor(
    private readonly socket: Socket,
    readonly fds: number[] = [],
  ) {
    socket.on('error', (error) => this.fail(troubleOf(error)));
    for (const event of ['end', 'close']) socket.on(event, () => this.fail('it was closed'));
    socket.on('readable', () => this.wake?.());
  }

  /** Resolves once `data` may be used again. */
  async send(step: Step, data: Uint8Array = Buffer.alloc(0)): Promise<void> {
    const bytes = codec.encode(step);
    const frame = Frame.encode({
      stepSize: bytes.length,
      dataSize: data.length,
      checksum: crc32(bytes),
    });
    this.sent += frame.length + bytes.length + data.length;
    const written = new Promise<Error | null | undefined>((resolve) => {
      this.socket.cork();
      this.socket.write(Buffer.concat([frame, bytes]));
      this.socket.write(data, resolve);
      this.socket.uncork();
    });
    if (!(await settlesWithin(written, SILENCE_MS))) this.cut('the other side takes nothing');
    const error = await written;
    if (error || this.socket.destroyed) throw this.fail(error ? troubleOf(error) : 'it was closed');
  }

  /** The next step. If that is the other side's failure, this throws it. */
  async receive(patienceMs = SILENCE_MS): Promise<Step & { data: Buffer }> {
    const { stepSize, dataSize, checksum } = Frame.read(await this.read(Frame.size, patienceMs));
    if (stepSize > this.largestStep || dataSize > BLOCK_SIZE) throw this.cut('it carries nonsense');
    const bytes = await this.read(stepSize);
    if (crc32(bytes) !== checksum) throw this.cut('it altered a message');
    const step = codec.decode(bytes);
    if (step.failure === undefined) return { ...step, data: await this.read(dataSize) };
    const reason = step.failure.replace(/\p{Cc}/gu, ' ');
    throw new MigrationError('REFUSED', `the other monitor gave up: ${reason}`);
  }

  /** The next step, which must be of this kind. */
  async expect<Kind extends keyof Step>(
    kind: Kind,
    patienceMs?: number,
  ): Promise<NonNullable<Step[Kind]>> {
    const step: Step = await this.receive(patienceMs);
    const value = step[kind];
    if (value === undefined) throw this.cut(`${kind} was due, and something else came`);
    return value;
  }

  /** Exactly `size` bytes. */
  async read(size: number, patienceMs = SILENCE_MS): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let left = size; left > 0;) {
      const part = this.socket.read(
        Math.min(left, this.socket.readableLength) || undefined,
      ) as Buffer | null;
      if (part) {
        parts.push(part);
        left -= part.length;
      } else if (this.failure) {
        throw this.failure;
      } else if (
        !(await settlesWithin(new Promise<void>((wake) => (this.wake = wake)), patienceMs))
      ) {
        this.cut('the other side is silent');
      }
    }
    return parts.length === 1 ? parts[0]! : Buffer.concat(parts);
  }

  /**
   * Sends this side's last word, and throws away what comes until the other side's. Says whether
   * that came in good time.
   */
  async sayLast(step: Step): Promise<boolean> {
    const exchange = async (): Promise<boolean> => {
      await this.send(step);
      while (!(await this.receive()).done);
      return true;
    };
    const heard = exchange().catch((error: unknown) => codeOf(error) === 'REFUSED');
    return (await settlesWithin(heard, GOODBYE_MS)) && heard;
  }

  /** Ends every wait on the link, with `why` unless it has failed already. */
  cut(why: string | Error): Error {
    const failure = this.fail(why);
    this.socket.destroy();
    return failure;
  }

  [Symbol.dispose](): void {
    this.cut('it was closed');
    for (const fd of this.fds.splice(0)) closeSync(fd);
  }

  private fail(why: string | Error): Error {
    this.failure ??=
      typeof why === 'string'
        ? new MigrationError('LINK_FAILED', `the link has failed: ${why}`)
        : why;
    this.wake?.();
    return this.failure;
  }
}
