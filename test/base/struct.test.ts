import { field, formatSize, struct } from 'belltrap';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { codeThrownBy } from '../helpers/errors.js';
import { parseSize } from '../../src/base/size.js';

const Sample = struct({
  a: field.u8,
  gap: field.pad(1),
  b: field.bigEndian(field.u16),
  c: field.i32,
  d: field.u64,
  e: field.u53,
  name: field.text(4),
  list: field.array(struct({ x: field.u32 }), 2),
});

test('a layout agrees with Buffer, field by field', () => {
  const values = fc.record({
    a: fc.nat(255),
    b: fc.nat(65_535),
    c: fc.integer(),
    d: fc.bigInt(0n, 2n ** 64n - 1n),
    e: fc.maxSafeNat(),
  });
  fc.assert(
    fc.property(values, (value) => {
      const whole = { ...value, name: 'ab', list: [{ x: 1 }, { x: 0xffff_ffff }] };
      const bytes = Sample.encode(whole);
      expect([bytes[0], bytes.readUInt16BE(2), bytes.readInt32LE(4)]).toEqual([
        value.a,
        value.b,
        value.c,
      ]);
      expect([bytes.readBigUInt64LE(8), bytes.readBigUInt64LE(16)]).toEqual([
        value.d,
        BigInt(value.e),
      ]);
      expect(Sample.read(bytes)).toEqual(whole);
    }),
  );
});

test('what does not fit is refused, never cut or rounded', () => {
  expect(codeThrownBy(() => Sample.read(Buffer.alloc(Sample.size), 1))).toBe('TOO_SHORT');
  expect(codeThrownBy(() => Sample.read(Buffer.alloc(Sample.size, 0xff)))).toBe('OUT_OF_RANGE');
  expect(codeThrownBy(() => Sample.encode({ name: 'abcde' }))).toBe('OUT_OF_RANGE');
});

test('sizes are read as people type them', () => {
  for (const text of ['512M', '512m', '512MB', '512MiB', '0.5G', '524288K', '536870912']) {
    expect(parseSize(text)).toBe(2 ** 29);
  }
  for (const text of ['', '-1', '1.5', '12X', '99999999T'])
    expect(() => parseSize(text)).toThrow(/not a size/);
  expect([0, 1536, 2 ** 40].map(formatSize)).toEqual(['0 B', '1.5 KiB', '1 TiB']);
});
