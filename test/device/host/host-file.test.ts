import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { copyFromRanges, copyToRanges, GuestMemory, HostFile } from 'belltrap';
import { expect, test } from 'vitest';
import { makeImage } from '../../helpers/block.js';
import { scratch } from '../../helpers/scratch.js';

const newMemory = () => new GuestMemory([{ guestAddress: 0, size: 1 << 23 }]);

test.for([{}, { ioUring: false }, { direct: true }, { direct: true, ioUring: false }])(
  'moves more ranges, and more calls, than the kernel takes at once: %o',
  async (options, t) => {
    using memory = newMemory();
    const path = makeImage(1 << 22);
    let file;
    try {
      file = HostFile.open(path, options);
    } catch (error) {
      t.skip(error.code === 'EINVAL', 'the temporary folder has no direct I/O');
      throw error;
    }
    const ranges = Array.from(
      { length: 3000 },
      (_, i) => memory.translate(i * 2048 + (i % 3), 1024)[0],
    );
    const data = randomBytes(3000 * 1024);
    copyToRanges(ranges, data);
    expect(await file.write(ranges, 4096)).toBe(data.length);
    expect(
      readFileSync(path)
        .subarray(4096, 4096 + data.length)
        .equals(data),
    ).toBe(true);
    copyToRanges(ranges, Buffer.alloc(data.length));
    expect(await file.read(ranges, 4096)).toBe(data.length);
    expect(copyFromRanges(ranges).equals(data)).toBe(true);

    const pages = Array.from({ length: 600 }, (_, i) => i * 4096);
    const counts = await Promise.all(pages.map((at) => file.write(memory.translate(at, 4096), at)));
    expect(new Set(counts)).toEqual(new Set([4096]));
    expect(
      readFileSync(path)
        .subarray(0, 600 * 4096)
        .equals(memory.read(0, 600 * 4096)),
    ).toBe(true);
    expect(await file.read(memory.translate(0, 8192), (1 << 22) - 4096)).toBe(4096);
    await file.close();
    expect(() => file.read(ranges, 0)).toThrow(/bad file descriptor/);
  },
);

test('a read that waits leaves the event loop free, and its memory mapped', async () => {
  const path = `${scratch()}/pipe`;
  execFileSync('mkfifo', [path]);
  await using file = HostFile.open(path);
  using memory = newMemory();
  using doomed = newMemory();
  const ranges = doomed.translate(0, 16);
  const reading = file.read(ranges);
  doomed.removeRegion(0);
  await expect(async () => file.read(ranges)).rejects.toThrow(/has been removed/);
  await file.write(memory.translate(0, 3));
  expect(await reading).toBe(3);
});

test("a full disk is the write's own error", async () => {
  await using file = HostFile.open('/dev/full');
  using memory = newMemory();
  await expect(file.write(memory.translate(0, 1))).rejects.toMatchObject({ code: 'ENOSPC' });
});
