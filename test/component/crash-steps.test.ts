// A kill leaves memory as it was between two stores. This recovers from every such moment.
import { expect, test, vi } from 'vitest';
import { GuestMemory } from '../../src/memory/guest-memory.js';
import { InflightLog } from '../../src/queue/inflight-log.js';
import { Queue } from '../../src/queue/queue.js';
import { UsedRing } from '../../src/queue/used-ring.js';
import { Allocator } from '../../src/testing/allocator.js';
import { DriverQueue } from '../../src/testing/driver-queue.js';
import { chain } from '../../src/testing/index.js';

const [SIZE, BYTES, REQUESTS] = [8, 8192, 7];
const newMemory = () => new GuestMemory([{ guestAddress: 0, size: BYTES }]);

function attach(memory, config, log) {
  const queue = new Queue(SIZE);
  queue.configure(config);
  queue.ready = true;
  queue.attach(memory, new InflightLog(log), undefined);
  return queue;
}

/** Runs `work`, and gives each state that guest memory and the log pass through. */
function statesDuring(memory, log, work) {
  const states = new Map();
  const note = () => {
    const state = { ram: Buffer.from(memory.read(0, BYTES)), log: Buffer.from(log) };
    states.set(state.ram.toString('latin1') + state.log.toString('latin1'), state);
  };
  const steps = [
    ...['setUint8', 'setUint16', 'setUint32'].map((name) => [DataView.prototype, name]),
    ...['insertUsed', 'publishUsed'].map((name) => [UsedRing.prototype, name]),
    ...['begin', 'recover', 'taken', 'forget', 'returned', 'published'].map((name) => [
      InflightLog.prototype,
      name,
    ]),
  ];
  const spies = steps.map(([owner, name]) => {
    const original = owner[name];
    return vi.spyOn(owner, name).mockImplementation(function (...args) {
      const result = original.apply(this, args);
      return (note(), result);
    });
  });
  try {
    note();
    work();
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  return [...states.values()];
}

/** Takes the requests, and completes them out of order, alone and in batches. */
function serve(queue) {
  const [a, b, c, d] = [queue.pop(), queue.pop(), queue.pop(), queue.pop()];
  const finish = (...batch) => {
    for (const each of batch) if (each) queue.addUsed(each);
    queue.publishUsed();
  };
  finish(c);
  const e = queue.pop();
  if (e) queue.undoPop(e);
  finish(d, b);
  const rest = [];
  for (let next; (next = queue.pop());) rest.unshift(next);
  finish(...rest, a);
}

test.for([0, 3, 65_533])(
  'each request completes once wherever it is stopped, from index %i',
  (startIndex) => {
    using memory = newMemory();
    const driver = new DriverQueue(memory, new Allocator(0, BYTES), {
      size: SIZE,
      eventIdx: false,
      startIndex,
    });
    const heads = Array.from({ length: REQUESTS }, () => driver.publish(chain().writable(4)));

    /** Has a new process carry on from `state`, and gives the moments at which it too could die. */
    function carryOn(state, record) {
      memory.write(0, state.ram);
      const log = Uint8Array.from(state.log);
      const work = () => serve(attach(memory, driver.config, log));
      const states = record ? statesDuring(memory, log, work) : (work(), []);
      expect(driver.used.index).toBe((startIndex + REQUESTS) & 0xffff);
      const used = heads.map((_, i) => driver.used.element((startIndex + i) & 0xffff).head);
      expect(used.toSorted()).toEqual(heads.toSorted());
      return states;
    }

    const fresh = {
      ram: Buffer.from(memory.read(0, BYTES)),
      log: Buffer.alloc(InflightLog.byteLength(SIZE)),
    };
    const moments = carryOn(fresh, true);
    expect(moments.length).toBeGreaterThan(4 * REQUESTS);
    for (const first of moments) for (const second of carryOn(first, true)) carryOn(second, false);
  },
);
