// A Linux file name is bytes. As text, each byte that is not UTF-8 becomes a lone surrogate from
// U+DC80 to U+DCFF, which no valid UTF-8 decodes to (the scheme of Python's PEP 383).
import { isUtf8 } from 'node:buffer';

const ESCAPE_BASE = 0xdc00;
const ESCAPE = /([\udc80-\udcff])/u;

/** How long the sequence that starts with this byte would be. */
function sequenceLength(first: number): number {
  if (first < 0xc0) return 1;
  if (first < 0xe0) return 2;
  return first < 0xf0 ? 3 : 4;
}

/** A name or a path as text. `pathToBytes` gives the same bytes back, whatever they were. */
export function pathFromBytes(bytes: Buffer, start = 0, end = bytes.length): string {
  const plain = bytes.toString('utf8', start, end);
  if (!plain.includes('\ufffd')) return plain;
  let text = '';
  for (let at = start; at < end;) {
    const first = bytes[at]!;
    const sequence = bytes.subarray(at, Math.min(at + sequenceLength(first), end));
    const valid = isUtf8(sequence);
    text += valid ? sequence.toString() : String.fromCharCode(ESCAPE_BASE + first);
    at += valid ? sequence.length : 1;
  }
  return text;
}

/** The bytes of a name or a path. Ordinary text is UTF-8. */
export function pathToBytes(path: string): Buffer {
  if (!ESCAPE.test(path)) return Buffer.from(path);
  const parts = path.split(ESCAPE);
  return Buffer.concat(
    parts.map((part, i) =>
      i % 2 === 0 ? Buffer.from(part) : Buffer.of(part.charCodeAt(0) - ESCAPE_BASE),
    ),
  );
}
