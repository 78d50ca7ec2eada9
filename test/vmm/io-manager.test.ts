import { expect, test, vi } from 'vitest';
import { IoManager } from 'belltrap/vmm';
import { busAccessor } from './fakes.js';

const device = () => ({ read: vi.fn((base, offset, data) => data.fill(offset)), write: vi.fn() });

test('an access reaches its device with the base and the offset, on its own bus only', async () => {
  const [io, one] = [new IoManager(), device()];
  io.register(one, [
    { bus: 'pio', base: 0x40, size: 8 },
    { bus: 'mmio', base: 2 ** 40, size: 0x100 },
  ]);
  expect(await busAccessor(io.pio).get(0x43, 1)).toBe(3);
  await busAccessor(io.mmio).set(2 ** 40 + 0xfc, 7);
  expect(one.write).toHaveBeenCalledWith(2 ** 40, 0xfc, Uint8Array.of(7, 0, 0, 0));
  expect(await busAccessor(io.mmio).get(0x43, 1)).toBe(0xff);
});

test('what is unclaimed, or only partly within a range, reads as ones and drops writes', async () => {
  const [io, one] = [new IoManager(), device()];
  io.pio.register({ base: 0x40, size: 8 }, one);
  for (const port of [0x3f, 0x45, 0x48]) {
    expect(await busAccessor(io.pio).get(port)).toBe(0xffff_ffff);
    await busAccessor(io.pio).set(port, 1);
  }
  expect(one.write).not.toHaveBeenCalled();
});

test.each([
  [{ base: 0x47, size: 4 }, 'OVERLAP'],
  [{ base: 0, size: 0x100 }, 'OVERLAP'],
  [{ base: 0x42, size: 1 }, 'OVERLAP'],
  [{ base: 0x50, size: 0 }, 'BAD_RANGE'],
  [{ base: 0xffff, size: 2 }, 'BAD_RANGE'],
  [{ base: NaN, size: 2 }, 'BAD_RANGE'],
])('%o is refused, and takes the rest of its list with it', (range, code) => {
  const io = new IoManager();
  io.pio.register({ base: 0x40, size: 8 }, device());
  const first = { bus: 'mmio', base: 0, size: 1 };
  expect(() => io.register(device(), [first, { bus: 'pio', ...range }])).toThrow(
    expect.objectContaining({ code }),
  );
  expect(io.deregister([first])).toBe(0);
});

test('ranges may touch, and a deregistered one is free again', () => {
  const [io, one] = [new IoManager(), device()];
  io.pio.register({ base: 0x40, size: 8 }, one);
  io.pio.register({ base: 0x48, size: 8 }, device());
  expect(io.pio.deregister(0x44)).toBe(one);
  io.pio.register({ base: 0x40, size: 8 }, device());
  expect(io.deregister([0x40, 0x48, 0x50].map((base) => ({ bus: 'pio', base, size: 8 })))).toBe(2);
});
