import { readSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { fakeLink } from './fakes.js';
import { BASE, pciRig, signal } from './virtio-rig.js';

const [COMMAND, STATUS, BAR0, BAR1] = [4, 6, 0x10, 0x14];
const [TABLE, PENDING] = [BASE + 0x8000, BASE + 0x3000];
const [ENABLE, MASK_ALL] = [0x8000, 0x4000];
const message = { addressLow: 0xfee0_1000, addressHigh: 0, data: 0x41 };

/** Offsets by `msix`, or by virtio's number for the structure. */
async function capabilities(config) {
  const found = {};
  for (let at = await config.get(0x34, 1); at !== 0; at = await config.get(at + 1, 1)) {
    found[(await config.get(at, 1)) === 0x11 ? 'msix' : await config.get(at + 3, 1)] = at;
  }
  return found;
}

async function withMsix() {
  const rig = pciRig();
  const control = (await capabilities(rig.config)).msix + 2;
  const entry = TABLE + 2 * 16;
  for (const [i, word] of [...Object.values(message), 0].entries()) {
    await rig.memory.set(entry + 4 * i, word);
  }
  return {
    ...rig,
    setControl: (bits) => rig.config.set(control, bits, 2),
    maskEntry: (masked) => rig.memory.set(entry + 12, masked),
  };
}

test('the ports find the host bridge and the device, and nothing else', async () => {
  const { ports, bus, transport, events } = pciRig();
  const read = async (address) => (await ports.set(0xcf8, address), ports.get(0xcfc));
  expect((await read(0x8000_0008)) >>> 16).toBe(0x0600);
  expect(await read(0x8000_1800)).toBe(0x1042_1af4);
  expect([await ports.get(0xcf8), await ports.get(0xcfe, 2)]).toEqual([0x8000_1800, 0x1042]);
  for (const address of [0x1800, 0x8000_1900, 0x8001_1800, 0x8000_2000]) {
    expect(await read(address)).toBe(0xffff_ffff);
  }
  expect(() => bus.plug(3, transport)).toThrow(/slot 3 is taken/);
  await ports.set(0xcf9, 6, 1);
  expect(events).toEqual(['cf9']);
});

test('the header is read-only, and the capabilities describe the device', async () => {
  const { config, get } = pciRig();
  await config.set(0, 0);
  expect(await config.get(0)).toBe(0x1042_1af4);
  const found = await capabilities(config);
  expect(Object.keys(found)).toEqual(['1', '2', '3', '4', '5', 'msix']);
  expect([await config.get(found[2] + 16), await config.get(found[4] + 12)]).toEqual([4, 8]);
  expect([await config.get(found.msix + 2, 2), await get('queueCount')]).toEqual([2, 2]);
  expect(await capabilities(pciRig(fakeLink({ configSize: 0 })).config)).not.toHaveProperty('4');
});

test('a BAR is sized, and takes its bells along when it moves', async () => {
  const { config, memory, start, traps, host } = pciRig();
  await start();
  const trapped = () => [...traps].map(({ address }) => address);
  await config.set(COMMAND, 0, 2);
  expect([await memory.get(BASE + 20, 1), trapped()]).toEqual([0xff, []]);
  await config.set(BAR0, -1);
  await config.set(BAR1, -1);
  expect([await config.get(BAR0), await config.get(BAR1)]).toEqual([0xffff_0000, 0]);
  await config.set(BAR0, 0xd000_0000);
  await config.set(COMMAND, 6, 2);
  expect([await memory.get(0xd000_0000 + 20, 1), trapped()]).toEqual([15, [0xd000_4004]]);
  host.mmio.register({ base: 0xd100_0100, size: 4 }, { read: (_, __, data) => data.fill(7) });
  await config.set(BAR0, 0xd100_0000);
  expect([await memory.get(0xd100_0100, 1), trapped()]).toEqual([7, []]);
});

test('with MSI-X off no message is sent, and vectors start as none', async () => {
  const { get, set, start, interrupts, lineIsHigh, config, link } = await withMsix();
  expect([await get('configVector'), await get('vector')]).toEqual([0xffff, 0xffff]);
  await set({ configVector: 2 });
  signal((await start({ vector: 2 })).interruptFd);
  await vi.waitUntil(lineIsHigh, 10_000);
  link.emit({ type: 'config-changed' });
  await config.set(COMMAND, 0x402, 2);
  expect([lineIsHigh(), (await config.get(STATUS, 2)) & 8]).toEqual([false, 8]);
  expect([interrupts.messages, interrupts.bound.size]).toEqual([[], 0]);
  await set({ status: 0, queue: 1 });
  expect([await get('configVector'), await get('vector')]).toEqual([0xffff, 0xffff]);
});

test('with MSI-X on a queue goes by irqfd, and follows its vector', async () => {
  const { start, set, get, setControl, interrupts, link, lineIsHigh } = await withMsix();
  await setControl(ENABLE);
  const { interruptFd } = await start({ vector: 2, configVector: 2 });
  expect([...interrupts.bound]).toEqual([[interruptFd, message]]);
  link.emit({ type: 'config-changed' });
  expect([interrupts.messages, lineIsHigh()]).toEqual([[message], false]);
  await set({ vector: 3 });
  expect([await get('vector'), interrupts.bound.size]).toEqual([0xffff, 0]);
});

test.each(['entry', 'function'])('a masked %s keeps the interrupt pending', async (what) => {
  const { start, setControl, maskEntry, interrupts, memory } = await withMsix();
  const mask = (on) => (what === 'entry' ? maskEntry(on) : setControl(ENABLE | (on * MASK_ALL)));
  expect(await memory.get(TABLE + 12)).toBe(1);
  await setControl(ENABLE);
  const { interruptFd } = await start({ vector: 2 });
  await mask(1);
  signal(interruptFd);
  await vi.waitUntil(async () => (await memory.get(PENDING)) === 4, 10_000);
  expect([interrupts.messages, interrupts.bound.size]).toEqual([[], 0]);
  await mask(0);
  expect([interrupts.messages, await memory.get(PENDING)]).toEqual([[message], 0]);
});

test('firmware reaches registers, config and bells through the window capability', async () => {
  const { config, start } = pciRig();
  const { bellFd } = await start();
  const at = (await capabilities(config))[5];
  const aim = async (offset, length) => {
    await config.set(at + 8, offset);
    await config.set(at + 12, length);
  };
  await aim(20, 1);
  expect(await config.get(at + 16, 1)).toBe(15);
  await aim(0x2004, 4);
  expect(await config.get(at + 16)).toBe(0x0807_0605);
  await aim(0x4004, 2);
  await config.set(at + 16, 1, 2);
  expect(readSync(bellFd, Buffer.alloc(8))).toBe(8);
});
