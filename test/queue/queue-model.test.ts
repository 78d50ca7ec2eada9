// The queue and its chains against a simple model: a list of pending requests and a list of held.
import { Queue, ReadableChain, WritableChain } from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';

const CODES = {
  'bad-index': 'BAD_INDEX',
  'bad-range': 'BAD_RANGE',
  'bad-indirect': 'BAD_INDIRECT',
  'nested-indirect': 'NESTED_INDIRECT',
  'readable-after-writable': 'READABLE_AFTER_WRITABLE',
  loop: 'LOOP',
};

const requests = fc.record({
  data: fc.uint8Array({ maxLength: 80, size: 'max' }),
  room: fc.integer({ min: 1, max: 80 }),
  cuts: fc.array(fc.nat(160), { maxLength: 4 }),
  indirectAfter: fc.option(fc.nat(2), { freq: 2 }),
  corruption: fc.oneof(
    { weight: 4, arbitrary: fc.constant(null) },
    fc.constantFrom(...Object.keys(CODES)),
  ),
});

const steps = fc.oneof(
  { weight: 4, arbitrary: fc.record({ do: fc.constant('publish'), request: requests }) },
  { weight: 4, arbitrary: fc.record({ do: fc.constant('pop') }) },
  { weight: 3, arbitrary: fc.record({ do: fc.constant('finish'), which: fc.nat() }) },
  fc.record({ do: fc.constantFrom('undo', 'restore') }),
);

function build({ data, room, cuts, indirectAfter, corruption }) {
  const built = chain()
    .readable(data)
    .writable(room)
    .cutAt(...cuts);
  if (indirectAfter !== null) built.indirect({ after: indirectAfter });
  return corruption ? built.corrupt(corruption) : built;
}

/** Echoes as much as fits. */
function serve(desc, { corruption }) {
  using held = desc;
  // A loop in the main table may be caught by its length first.
  if (corruption)
    return expect(held.error.code).toMatch(
      corruption === 'loop' ? /LOOP|TOO_LONG/ : CODES[corruption],
    );
  const request = ReadableChain.from(held);
  const data = request.readToEnd();
  WritableChain.fromReadable(request).write(data);
}

test('random framing, corrupt chains, wrapping indices and restored state', () => {
  const starts = fc.oneof(fc.integer({ min: 65_520, max: 65_535 }), fc.nat(65_535));
  const plans = fc.array(steps, { maxLength: 120, size: 'max' });
  fc.assert(
    fc.property(plans, starts, fc.boolean(), (plan, startIndex, eventIdx) => {
      using driver = new TestQueue({ size: 32, startIndex, eventIdx, memorySize: 1 << 20 });
      let { queue } = driver;
      let pending = [];
      let held = [];
      const actions = {
        publish({ request }) {
          if (driver.freeDescriptors >= 9)
            pending.push({ request, head: driver.publish(build(request)) });
        },
        pop() {
          const [desc, expected] = [queue.pop(), pending.shift()];
          expect(desc?.head).toBe(expected?.head);
          if (desc) held.push({ ...expected, desc });
        },
        undo() {
          if (held.length === 0) return;
          queue.undoPop(held.at(-1).desc);
          pending.unshift(held.pop());
        },
        finish({ which }) {
          const [one] = held.splice(which % (held.length || 1), 1);
          if (!one) return;
          serve(one.desc, one.request);
          const { data, room, corruption } = one.request;
          const echoed = Buffer.from(data.subarray(0, corruption ? 0 : room));
          expect(driver.nextUsed()).toMatchObject({
            head: one.head,
            written: echoed.length,
            data: echoed,
          });
          expect([queue.prepareKick(), queue.prepareKick()]).toEqual([true, false]);
          expect(driver.nextUsed()).toBeUndefined();
        },
        restore() {
          queue = Queue.restore(JSON.parse(JSON.stringify(queue.save())), driver.memory);
          [pending, held] = [[...held, ...pending], []];
        },
      };
      for (const step of plan) {
        actions[step.do](step);
        expect(queue.length).toBe(pending.length);
      }
      expect(driver.unreturned()).toHaveLength(pending.length + held.length);
    }),
  );
});

test('rings of random bytes give chains within memory, or a QueueError, and always end', () => {
  const descriptor = fc.record({
    address: fc.oneof(fc.nat(300), fc.nat(70_000), fc.bigInt(0n, 2n ** 64n - 1n)),
    length: fc.oneof(fc.constantFrom(0, 16, 32, 128), fc.nat(2 ** 17), fc.constant(2 ** 32 - 1)),
    flags: fc.nat(7),
    next: fc.nat(9),
  });
  const tables = fc.array(descriptor, { minLength: 8, maxLength: 8 });
  fc.assert(
    fc.property(tables, fc.array(fc.nat(8), { maxLength: 10 }), (table, heads) => {
      using driver = new TestQueue({ size: 8, memorySize: 65_536 });
      table.forEach((each, index) => driver.table.write(index, each));
      heads.forEach((head) => driver.publishHead(head));
      const taken = [];
      try {
        for (let desc = driver.queue.pop(); desc; desc = driver.queue.pop()) taken.push(desc);
        expect(taken.map((desc) => desc.head)).toEqual(heads);
      } catch (error) {
        expect(error.name).toBe('QueueError');
        expect(heads.length > 8 || heads.includes(8) || new Set(heads).size < heads.length).toBe(
          true,
        );
      }
      for (const desc of taken.filter(({ error }) => !error)) {
        for (const range of [
          ...ReadableChain.from(desc),
          ...WritableChain.fromIgnoringReadable(desc),
        ]) {
          expect(range.guestAddress + range.length).toBeLessThanOrEqual(65_536);
        }
      }
    }),
    { numRuns: 1000 },
  );
});
