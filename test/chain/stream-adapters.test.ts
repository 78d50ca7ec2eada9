import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  chainToReadable,
  chainToWritable,
  queueToReadable,
  queueToWritable,
  ReadableChain,
  WritableChain,
} from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import { expect, test, vi } from 'vitest';

test('a chain pipes to itself, and more than fits is an error', async () => {
  using queue = new TestQueue();
  const data = randomBytes(100_000);
  queue.publish(chain().readable(data).writable(data.length).cutAt(7, 150_000));
  {
    using desc = queue.queue.pop();
    const reply = WritableChain.fromIgnoringReadable(desc);
    await pipeline(chainToReadable(ReadableChain.from(desc)), chainToWritable(reply));
    await expect(pipeline(['more'], chainToWritable(reply))).rejects.toMatchObject({
      code: 'TOO_SHORT',
    });
  }
  expect(queue.nextUsed().data.equals(data)).toBe(true);
});

test('a queue is read only as fast as its consumer, and the bytes outlive their chains', async () => {
  using queue = new TestQueue();
  const parts = Array.from({ length: 8 }, () => randomBytes(65_536));
  for (const part of parts) queue.publish(chain().readable(part));
  const stream = queue.stream();
  const readable = queueToReadable(stream);
  readable.read(0);
  await vi.waitFor(() => expect(queue.used.index).toBeGreaterThan(0));
  await sleep(20);
  expect(queue.used.index).toBeLessThan(3);
  const all = buffer(Readable.toWeb(readable));
  await vi.waitFor(() => expect(queue.used.index).toBe(8));
  stream[Symbol.dispose]();
  queue.memory.write(65_536, Buffer.alloc(8 * 65_536));
  expect((await all).equals(Buffer.concat(parts))).toBe(true);
});

test("a write waits for the driver's buffers, and fails when the queue ends", async () => {
  using queue = new TestQueue();
  const stream = queue.stream();
  const writing = pipeline(['hello', 'never delivered'], queueToWritable(stream));
  for (const expected of ['hel', 'lo', 'nev']) {
    queue.publish(chain().writable(3));
    expect(String((await vi.waitUntil(() => queue.nextUsed())).data)).toBe(expected);
  }
  stream[Symbol.dispose]();
  await expect(writing).rejects.toMatchObject({ code: 'EPIPE' });
});
