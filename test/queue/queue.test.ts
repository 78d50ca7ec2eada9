import { DescriptorFlag, Queue, UsedRing } from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import { describe, expect, test } from 'vitest';
import { codeThrownBy } from '../helpers/errors.js';

describe('setting up', () => {
  test('values are checked when set, and against memory by initialize', () => {
    using test = new TestQueue();
    const queue = new Queue(16);
    for (const size of [0, 3, 32, 1.5])
      expect(codeThrownBy(() => (queue.size = size))).toBe('BAD_SIZE');
    expect(codeThrownBy(() => (queue.descriptorTable = 8))).toBe('BAD_ALIGNMENT');
    expect(codeThrownBy(() => (queue.availableRing = 1))).toBe('BAD_ALIGNMENT');
    expect(codeThrownBy(() => (queue.usedRing = 2 ** 53))).toBe('BAD_ADDRESS');
    expect(codeThrownBy(() => new Queue(65_536))).toBe('BAD_SIZE');
    expect(codeThrownBy(() => queue.initialize(test.memory))).toBe('NOT_READY');
    queue.ready = true;
    queue.usedRing = 2 ** 24 - 4;
    expect(codeThrownBy(() => queue.initialize(test.memory))).toBe('BAD_ADDRESS');
    expect(codeThrownBy(() => queue.pop())).toBe('NOT_READY');
  });

  test('a used ring refuses memory of the wrong size or alignment', () => {
    using test = new TestQueue();
    const ringAt = (address, length) => () =>
      new UsedRing(test.memory.translate(address, length)[0], 4);
    expect(UsedRing.byteLength(4)).toBe(38);
    expect(codeThrownBy(ringAt(4096, 36))).toBe('BAD_SIZE');
    expect(codeThrownBy(ringAt(4098, 38))).toBe('BAD_ALIGNMENT');
  });
});

test('a batch is invisible until it is published', () => {
  using test = new TestQueue();
  const heads = [1, 2].map(() => test.publish(chain().writable(4)));
  const [first, second] = [test.queue.pop(), test.queue.pop()];
  test.queue.addUsed(second, 3);
  test.queue.addUsed(first, 1);
  expect(test.nextUsed()).toBeUndefined();
  test.queue.publishUsed();
  expect([test.nextUsed(), test.nextUsed()]).toMatchObject([
    { head: heads[1], written: 3 },
    { head: heads[0], written: 1 },
  ]);
  expect(codeThrownBy(() => test.queue.addUsed(first, 0))).toBe('RETURNED');
});

describe('notifications', () => {
  test.for([true, false])(
    'a chain added as the device goes to sleep is seen (EVENT_IDX %s)',
    (eventIdx) => {
      using test = new TestQueue({ eventIdx });
      test.publish(chain().writable(1));
      test.queue.pop()[Symbol.dispose]();
      test.queue.disableNotification();
      expect(test.queue.pop()).toBeUndefined();
      test.publish(chain().writable(1));
      expect(test.bells).toBe(1);
      expect(test.queue.enableNotification()).toBe(true);
      expect(test.queue.popOrEnableNotification()).toBeDefined();
      expect(test.queue.popOrEnableNotification()).toBeUndefined();
      test.publish(chain().writable(1));
      expect(test.bells).toBe(2);
    },
  );

  test('used_event is read after publishing, and gives one kick', () => {
    using test = new TestQueue({ eventIdx: true });
    for (let i = 0; i < 3; i++) test.publish(chain().writable(1));
    test.available.usedEvent = 9;
    test.queue.addUsed(test.queue.pop(), 0);
    expect(test.queue.prepareKick()).toBe(false);
    test.queue.addUsed(test.queue.pop(), 0);
    test.available.usedEvent = 1;
    expect([test.queue.prepareKick(), test.queue.prepareKick()]).toEqual([true, false]);
    test.queue.addUsed(test.queue.pop(), 0);
    expect(test.queue.prepareKick()).toBe(false);
  });

  test('without EVENT_IDX the flag decides', () => {
    using test = new TestQueue();
    const kicks = [true, false].map((suppressed) => {
      test.available.interruptsSuppressed = suppressed;
      test.publish(chain().writable(1));
      test.queue.pop()[Symbol.dispose]();
      return test.queue.prepareKick();
    });
    expect(kicks).toEqual([false, true]);
  });
});

describe('corrupt rings', () => {
  test('more pending than the queue holds', () => {
    using test = new TestQueue({ size: 4 });
    test.available.index = 5;
    expect(codeThrownBy(() => test.queue.pop())).toBe('RING_OVERRUN');
  });

  test.for(['outside the table', 'already in flight'])('a head that is %s', (kind) => {
    using test = new TestQueue({ size: 4 });
    const head = test.publish(chain().writable(1));
    test.publishHead(kind === 'already in flight' ? head : 4);
    test.queue.pop();
    expect(codeThrownBy(() => test.queue.pop())).toBe('BAD_HEAD');
  });
});

describe('descriptor tables', () => {
  test('follow, measure, and find data and status, however the chain is cut', () => {
    using test = new TestQueue();
    const head = test.publish(
      chain().readable(Buffer.alloc(20)).writable(5).cutAt(10, 22).indirect({ after: 1 }),
    );
    const buffers = test.table.follow(head);
    expect(test.table.addressOf(1)).toBe(test.config.descriptorTable + 16);
    expect(test.table.measure(head)).toEqual({
      descriptors: 4,
      readableBytes: 20,
      writableBytes: 5,
    });
    expect(test.table.dataBuffers(head, 16)).toEqual([
      { address: buffers[1].address + 6, length: 4, writable: false },
      buffers[2],
      { ...buffers[3], length: 2 },
    ]);
    expect(test.table.statusAddress(head)).toBe(buffers[3].address + 2);
    expect(() => test.table.validate(head)).not.toThrow();
    expect(codeThrownBy(() => test.table.read(16))).toBe('BAD_INDEX');
  });

  test('limits: the queue size, 4 GiB, and addresses past 2^53', () => {
    using test = new TestQueue({ size: 4 });
    const problem = (head) => codeThrownBy(() => test.table.validate(head));
    expect(problem(test.publish(chain().writable(1, 1, 1, 1, 1).indirect()))).toBe('TOO_LONG');
    expect(
      problem(
        test.publish(
          chain()
            .at(0, 2 ** 31)
            .at(0, 2 ** 31),
        ),
      ),
    ).toBe('TOO_LONG');
    test.table.write(3, { address: 2n ** 63n, length: 1, flags: 0, next: 0 });
    expect(problem(3)).toBe('BAD_RANGE');
    test.table.write(3, {
      address: 4096,
      length: 16,
      flags: DescriptorFlag.Indirect | DescriptorFlag.Next,
      next: 0,
    });
    expect(problem(3)).toBe('BAD_INDIRECT');
  });
});

test('restore distrusts every field', () => {
  using test = new TestQueue();
  test.publish(chain().writable(1));
  test.queue.pop();
  const state = JSON.parse(JSON.stringify(test.queue.save()));
  expect(Queue.restore(state, test.memory).save()).toEqual(state);
  const changes = [
    ...[{ version: 2 }, { size: 32 }, { size: 3 }, { maxSize: 0 }, { usedRing: 2 ** 40 }],
    ...[{ descriptorTable: 1 }, { nextAvailable: 99 }, { nextUsed: -1 }, { eventIdx: 'yes' }],
    ...[{ inFlight: [16] }, { inFlight: [0, 0] }, { inFlight: [0, 1] }, { inFlight: null }],
    ...[{ availableRing: '0' }, { availableRing: undefined }],
  ];
  for (const change of changes) {
    expect(
      () => Queue.restore({ ...state, ...change }, test.memory),
      JSON.stringify(change),
    ).toThrow(expect.objectContaining({ name: 'QueueError' }));
  }
});
