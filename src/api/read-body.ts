import type { Readable } from 'node:stream';
import { formatSize, MiB } from '../base/size.js';
import { RequestError } from '../vmm/errors.js';

const MAX_BODY = 4 * MiB;

/** All of a stream's bytes. One that is too long is refused, and the rest of it is let go by. */
export function readBody(source: Readable): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    const collect = (chunk: Buffer): void => {
      chunks.push(chunk);
      if ((length += chunk.length) <= MAX_BODY) return;
      source.off('data', collect);
      chunks.length = 0;
      reject(new RequestError(`a request takes at most ${formatSize(MAX_BODY)}`));
    };
    source.on('data', collect).on('error', reject);
    source.once('end', () => resolve(Buffer.concat(chunks)));
  });
}
