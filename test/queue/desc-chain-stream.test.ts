import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { ReadableChain, WritableChain } from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import { merge } from 'ix/asynciterable';
import { take } from 'ix/asynciterable/operators';
import { expect, onTestFinished, test, vi } from 'vitest';

const byte = () => chain().writable(1);

test.for([true, false])(
  'a sleeping stream is woken by the bell (EVENT_IDX %s)',
  async (eventIdx) => {
    using queue = new TestQueue({ eventIdx });
    const stream = queue.stream();
    for (let round = 1; round <= 3; round++) {
      const next = stream.next();
      await sleep(5);
      await turn();
      const head = queue.publish(byte());
      (await next).value[Symbol.dispose]();
      await vi.waitFor(() => expect(queue.notifications).toBe(round));
      expect([queue.nextUsed().head, queue.nextUsed()]).toEqual([head, undefined]);
    }
  },
);

test('more than 65,536 requests do not stall it, and a busy queue starves nobody', async () => {
  using busy = new TestQueue({ eventIdx: true });
  using quiet = new TestQueue();
  const seen = new Set();
  setTimeout(() => seen.add('timer'), 1);
  void quiet.stream().forEach(() => void seen.add('other queue'));
  const refill = () => {
    while (busy.nextUsed());
    while (busy.freeDescriptors > 0) busy.publish(chain().at(4096, 1));
  };
  let count = 0;
  refill();
  for await (const desc of busy.stream()) {
    desc[Symbol.dispose]();
    if (++count === 100) quiet.publish(byte());
    if (count === 70_000) break;
    refill();
  }
  expect([...seen].sort()).toEqual(['other queue', 'timer']);
});

test.for([undefined, () => undefined])(
  'nor does forEach, with %o as its preview',
  async (preview) => {
    using busy = new TestQueue({ size: 128, eventIdx: true });
    const stream = busy.stream();
    const refill = () => {
      while (busy.nextUsed());
      while (busy.freeDescriptors > 0) busy.publish(chain().at(4096, 1));
    };
    // Each request takes 10 µs by this clock, so that a turn has some fifty.
    let [count, countAtTurn, longest] = [0, 0, 0];
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => 1 + count / 100);
    onTestFinished(() => clock.mockRestore());
    const watch = () => {
      longest = Math.max(longest, count - countAtTurn);
      countAtTurn = count;
      if (count < 5000) setImmediate(watch);
    };
    refill();
    watch();
    await stream.forEach(() => (++count < 5000 ? refill() : stream[Symbol.dispose]()), { preview });
    await turn();
    expect(longest).toBeGreaterThan(40);
    expect(longest).toBeLessThan(200);
  },
);

test('queues that wake together each get a whole turn', async () => {
  using first = new TestQueue({ size: 256 });
  using second = new TestQueue({ size: 256 });
  // Each request takes 10 µs of a clock that nothing else moves.
  let now = performance.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const served = [];
  for (const [index, queue] of [first, second].entries()) {
    void queue.stream().forEach(() => void ((now += 0.01), served.push(index)));
    for (let i = 0; i < 256; i++) queue.publish(byte());
  }
  while (served.length < 512) await turn();
  expect(served.slice(0, 256).filter((index) => index === 1).length).toBeGreaterThan(100);
});

test('a malformed chain goes back unseen; a corrupt ring stops the stream without ending it', async () => {
  using queue = new TestQueue();
  const bad = queue.publish(byte().corrupt('loop'));
  const good = queue.publish(byte());
  queue.publishHead(99);
  const served = [];
  const stream = queue.stream();
  const serving = stream.forEach((desc) => void served.push(desc.head));
  await vi.waitFor(() =>
    expect(queue.errors.map((error) => error.code)).toEqual(['LOOP', 'BAD_HEAD']),
  );
  expect(served).toEqual([good]);
  expect([queue.nextUsed(), queue.nextUsed()]).toMatchObject([
    { head: bad, written: 0 },
    { head: good },
  ]);
  stream[Symbol.dispose]();
  await serving;
});

test('forEach bounds concurrency, fails a bad request alone, and passes other errors on', async () => {
  using queue = new TestQueue();
  for (const text of ['a', 'b', '', 'c', 'd', '!']) queue.publish(chain().readable(text));
  const open = { now: 0, most: 0, letters: '' };
  const handler = async (desc) => {
    const letter = String(ReadableChain.from(desc).readExact(1));
    if (letter === '!') throw new Error('a fault in the device');
    open.most = Math.max(open.most, ++open.now);
    await sleep(20);
    open.now--;
    open.letters += letter;
  };
  await expect(queue.stream().forEach(handler, { concurrency: 2 })).rejects.toThrow('a fault');
  expect(open).toEqual({ now: 0, most: 2, letters: 'abcd' });
  expect(queue.errors).toMatchObject([{ code: 'TOO_SHORT' }]);
});

test('chains that are put back come again in order, and those filled together are published so', async () => {
  using queue = new TestQueue();
  const stream = queue.stream();
  const heads = [queue.publish(byte()), queue.publish(byte())];
  expect(await stream.wait()).toBe(true);
  for (const desc of [stream.tryNext(), stream.tryNext()].reverse()) desc.putBack();
  for (const head of heads) {
    using desc = stream.tryNext();
    expect(desc.head).toBe(head);
    WritableChain.from(desc).write(Buffer.from('x'));
    expect(queue.nextUsed()).toBeUndefined();
  }
  await turn();
  expect([queue.used.index, queue.notifications]).toEqual([2, 1]);
});

test("streams work with ix's operators", async () => {
  using one = new TestQueue();
  using two = new TestQueue();
  one.publish(chain().readable('one'));
  two.publish(chain().readable('two'));
  const texts = [];
  for await (const desc of merge(one.stream(), two.stream()).pipe(take(2))) {
    using request = ReadableChain.from(desc);
    texts.push(String(request.readToEnd()));
  }
  expect(texts.sort()).toEqual(['one', 'two']);
});

test('forEach previews a chain before the one ahead of it is handled, and loses none', async () => {
  using queue = new TestQueue();
  const heads = Array.from({ length: 4 }, () => queue.publish(byte()));
  const stream = queue.stream();
  const log = [];
  const preview = (desc) => {
    log.push(`preview ${heads.indexOf(desc.head)}`);
    ReadableChain.from(desc).readExact(1);
  };
  const handler = (desc) => {
    log.push(`handle ${heads.indexOf(desc.head)}`);
    if (desc.head === heads[1]) stream[Symbol.dispose]();
  };
  // A turn that ends between the two would leave a preview out.
  const clock = vi.spyOn(performance, 'now').mockReturnValue(1);
  await stream.forEach(handler, { preview }).finally(() => clock.mockRestore());
  expect(log).toEqual(['preview 1', 'handle 0', 'preview 2', 'handle 1']);
  const rest = queue.stream();
  expect([rest.tryNext().head, rest.tryNext().head]).toEqual(heads.slice(2));
});

test('with a preview, forEach still keeps to its concurrency, and takes no more', async () => {
  using queue = new TestQueue();
  const heads = Array.from({ length: 3 }, () => queue.publish(byte()));
  const stream = queue.stream();
  const releases = [];
  const serving = stream.forEach(() => new Promise((resolve) => releases.push(resolve)), {
    concurrency: 2,
    preview: () => undefined,
  });
  await vi.waitFor(() => expect(releases).toHaveLength(2));
  expect(stream.tryNext().head).toBe(heads[2]);
  stream[Symbol.dispose]();
  for (const release of releases) release();
  await serving;
});
