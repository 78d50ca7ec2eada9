import { isUtf8 } from 'node:buffer';
import { UsageError } from './errors.js';

interface Encoding {
  readonly width: 1 | 2 | 4;
  readonly bigEndian: boolean;
}

/** By the byte-order mark, or by where the zeros of a first ASCII character fall (RFC 4627, 3). */
function detect(bytes: Buffer): Encoding {
  const start = bytes.toString('hex', 0, 4);
  if (/^(fffe|..00)0000/.test(start)) return { width: 4, bigEndian: false };
  if (/^0000(feff|00..)/.test(start)) return { width: 4, bigEndian: true };
  if (/^(fffe|..00)/.test(start)) return { width: 2, bigEndian: false };
  return /^(feff|00..)/.test(start)
    ? { width: 2, bigEndian: true }
    : { width: 1, bigEndian: false };
}

function decodeWide(bytes: Buffer, { width, bigEndian }: Encoding): string {
  const damaged = (): UsageError =>
    new UsageError(`the text is damaged UTF-${8 * width}: save it as UTF-8`);
  if (bytes.length % width !== 0) throw damaged();
  let text = '';
  for (let at = 0; at < bytes.length; at += width) {
    const unit = bigEndian ? bytes.readUIntBE(at, width) : bytes.readUIntLE(at, width);
    if (unit > 0x10ffff) throw damaged();
    text += String.fromCodePoint(unit);
  }
  return text;
}

function decodeUtf8(bytes: Buffer): string {
  const text = bytes.toString();
  if (isUtf8(bytes)) return text;
  // To guess at a code page could name another file than the one that was meant.
  const place = positionIn(text, text.indexOf('\ufffd'));
  throw new UsageError(`${place}: this character is not UTF-8: save the text as UTF-8`);
}

/** An offset as people count it: "line 3, column 7". */
export function positionIn(text: string, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n|\r|\n/);
  return `line ${lines.length}, column ${Array.from(lines.at(-1)!).length + 1}`;
}

/** Text in UTF-8, UTF-16 or UTF-32 that starts in ASCII, with or without a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  const encoding = detect(bytes);
  const text = encoding.width === 1 ? decodeUtf8(bytes) : decodeWide(bytes, encoding);
  return text.replace(/^\ufeff+/, '');
}
