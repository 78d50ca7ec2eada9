import { field, ReadableChain, struct, WritableChain } from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import { expect, onTestFinished, test } from 'vitest';
import { codeThrownBy } from '../helpers/errors.js';

function popped(builder) {
  const queue = new TestQueue();
  onTestFinished(() => queue[Symbol.dispose]());
  queue.publish(builder);
  return { queue, desc: queue.queue.pop() };
}
const text = (range) => range && String(Buffer.from(range.bytes()));

test('reading walks contiguous ranges, and skips empty descriptors', () => {
  const request = ReadableChain.from(popped(chain().readable('abc', '', 'defg').writable(1)).desc);
  expect(request.remaining()).toEqual({ bytes: 7, descriptors: 2 });
  expect([request.nextWithLimit(2), request.nextWithLimit(9)].map(text)).toEqual(['ab', 'c']);
  expect(codeThrownBy(() => request.readExact(5))).toBe('TOO_SHORT');
  expect(codeThrownBy(() => request.readToEnd(3))).toBe('TOO_LONG');
  expect([...request].map(text)).toEqual(['defg']);
  expect([request.next(), request.read(Buffer.alloc(1))]).toEqual([undefined, 0]);
});

test('values cross descriptors in both directions', () => {
  const Pair = struct({ a: field.u16, b: field.u32 });
  const { queue, desc } = popped(
    chain()
      .readable(Pair.encode({ a: 1, b: 2 }))
      .writable(6)
      .cutAt(1, 4, 9),
  );
  using request = ReadableChain.from(desc);
  const { b } = request.readValue(Pair);
  const reply = WritableChain.fromReadable(request);
  reply.writeValue(Pair, { b: b + 1 });
  reply.returnComplete();
  expect(Pair.read(queue.nextUsed().data)).toEqual({ a: 0, b: 3 });
});

test('walking counts nothing; addWritten and write add up', () => {
  const { queue, desc } = popped(chain().writable(2, 2, 4));
  {
    using reply = WritableChain.from(desc);
    reply.next().bytes().fill(97);
    expect(reply.written).toBe(0);
    reply.addWritten(2);
    expect(codeThrownBy(() => reply.writeAll(Buffer.alloc(7)))).toBe('TOO_SHORT');
    expect(reply.write(Buffer.from('bcd'))).toBe(3);
    expect(() => reply.addWritten(4)).toThrow(RangeError);
  }
  expect(String(queue.nextUsed().data)).toBe('aabcd');
});

test.for([
  ['READABLE_REMAINING', (desc) => WritableChain.from(desc)],
  ['READABLE_REMAINING', (desc) => WritableChain.fromReadable(ReadableChain.from(desc))],
  ['READABLE_REMAINING', (desc) => ReadableChain.from(desc).returnComplete()],
  ['WRITABLE_REMAINING', (desc) => WritableChain.fromIgnoringReadable(desc).returnComplete()],
  [
    'WRITABLE_REMAINING',
    (desc) => WritableChain.fromIncompleteReadable(ReadableChain.from(desc)).returnComplete(),
  ],
  [
    'WRITABLE_REMAINING',
    (desc) => {
      const request = ReadableChain.from(desc);
      request.readToEnd();
      request.returnComplete();
    },
  ],
])('an unwalked part is %s, and the chain still goes back (%#)', ([code, use]) => {
  const { queue, desc } = popped(chain().readable('ab').writable(2));
  expect(codeThrownBy(() => use(desc))).toBe(code);
  expect(queue.nextUsed().written).toBe(0);
});

test('an error comes once, where the good bytes end, and nothing follows it', () => {
  const request = ReadableChain.from(
    popped(
      chain()
        .readable('ok')
        .at(2 ** 40, 1)
        .readable('never'),
    ).desc,
  );
  expect(text(request.next())).toBe('ok');
  expect(codeThrownBy(() => request.next())).toBe('BAD_RANGE');
  expect(request.next()).toBeUndefined();
});

test('disposing twice is harmless, and use after it throws', () => {
  const { queue, desc } = popped(chain().readable('a').writable(1));
  const request = ReadableChain.from(desc);
  const reply = WritableChain.fromIncompleteReadable(request);
  request[Symbol.dispose]();
  expect(codeThrownBy(() => request.next())).toBe('RETURNED');
  expect(queue.nextUsed()).toBeUndefined();
  for (const each of [reply, reply, desc]) each[Symbol.dispose]();
  expect(queue.used.index).toBe(1);
  for (const use of [
    () => reply.next(),
    () => reply.addWritten(0),
    () => ReadableChain.from(desc),
  ]) {
    expect(codeThrownBy(use)).toBe('RETURNED');
  }
});
