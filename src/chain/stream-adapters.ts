// Chains and queues as Node streams. Bytes are copied, as a stream's consumer may keep them after
// the chain has gone back to the driver.
import { Readable, Writable } from 'node:stream';
import type { DescChainStream } from '../queue/desc-chain-stream.js';
import { ReadableChain } from './readable-chain.js';
import { WritableChain } from './writable-chain.js';

const CHUNK_BYTES = 65_536;

/** A chain up to this size is copied whole, so that a slow consumer never keeps it from a pause. */
const WHOLE_CHAIN_BYTES = 2 ** 22;

function readChunk(chain: ReadableChain, limit = CHUNK_BYTES): Buffer {
  return chain.readExact(Math.min(chain.remainingBytes, limit));
}

/** The rest of a chain's readable bytes. The chain stays the caller's, to reply on or to return. */
export function chainToReadable(chain: ReadableChain): Readable {
  return new Readable({
    read() {
      try {
        this.push(chain.remaining().bytes > 0 ? readChunk(chain) : null);
      } catch (error) {
        this.destroy(error as Error);
      }
    },
  });
}

/** Fills a chain's room; more than fits is an error. The chain stays the caller's to return. */
export function chainToWritable(chain: WritableChain): Writable {
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      try {
        chain.writeAll(chunk);
      } catch (error) {
        done(error as Error);
        return;
      }
      done();
    },
  });
}

/**
 * The readable bytes of all a queue's chains, in order. Each chain is returned once it is copied,
 * and none is taken while the consumer is behind. Destroying the result ends `stream`.
 */
export function queueToReadable(stream: DescChainStream): Readable {
  let current: ReadableChain | undefined;
  const nextChunk = async (): Promise<Buffer | null> => {
    for (;;) {
      if (current?.chain.isOpen) {
        const chunk = readChunk(current, WHOLE_CHAIN_BYTES);
        if (current.remainingBytes === 0) current[Symbol.dispose]();
        if (chunk.length > 0) return chunk;
      }
      if (!(await stream.wait())) return null;
      const desc = stream.tryNext();
      current = desc && ReadableChain.from(desc);
    }
  };
  return new Readable({
    read() {
      nextChunk().then(
        (chunk) => this.push(chunk),
        (error: unknown) => this.destroy(error as Error),
      );
    },
    destroy(error, done) {
      current?.[Symbol.dispose]();
      stream[Symbol.dispose]();
      done(error);
    },
  });
}

/**
 * Writes bytes into a queue's chains, taking each only when there is something for it. A write
 * waits for the driver's buffers, and fails with EPIPE if `stream` ends first.
 */
export function queueToWritable(stream: DescChainStream): Writable {
  const deliver = async (chunk: Buffer): Promise<void> => {
    for (let rest = chunk; rest.length > 0;) {
      if (!(await stream.wait())) {
        throw Object.assign(new Error('the queue has ended'), { code: 'EPIPE' });
      }
      using desc = stream.tryNext();
      if (desc) rest = rest.subarray(WritableChain.fromIgnoringReadable(desc).write(rest));
    }
  };
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      deliver(chunk).then(() => done(), done);
    },
    destroy(error, done) {
      stream[Symbol.dispose]();
      done(error);
    },
  });
}
