// Parts of the schemas of saved states. A saved state is trusted no more than a guest is.
import * as v from 'valibot';
import { isName } from './server/request.js';

export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const name = v.pipe(v.string(), v.check(isName, 'a name is not valid'));
export const bytes = v.pipe(
  v.string(),
  v.transform((text) => Buffer.from(text, 'base64')),
);

/** An inode number. JSON has no `bigint`, so that is text. */
export const ino = v.union([
  count,
  v.pipe(
    v.string(),
    v.digits(),
    v.transform((digits) => BigInt(digits)),
  ),
]);

export function saveIno(value: number | bigint): number | string {
  return typeof value === 'bigint' ? String(value) : value;
}

export function saveBytes(value: Uint8Array): string {
  return Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64');
}
