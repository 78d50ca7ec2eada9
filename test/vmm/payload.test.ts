import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { PayloadError } from 'belltrap/vmm';
import { GiB, MiB } from '../../src/base/size.js';
import { Payload } from '../../src/vmm/arch/x86/boot/payload.js';
import { ramRanges } from '../../src/vmm/arch/x86/layout.js';
import { GuestRam } from '../../src/vmm/memory/guest-ram.js';
import { scratch } from '../helpers/scratch.js';
import { pvhElf } from './fakes.js';

const CODE = Buffer.from('the kernel code.');
const PARAMETERS = 0x7000;

/** The offsets are those of the kernel's boot protocol document. */
function bzImage({ version = 0x20f, relocatable = 1 } = {}) {
  const setup = Buffer.alloc(1024);
  setup[0x1f1] = 1;
  setup.writeUInt32LE(1, 0x1f4);
  setup[0x201] = 0x6a;
  setup.write('HdrS', 0x202);
  setup.writeUInt16LE(version, 0x206);
  setup[0x211] = 1;
  setup.writeUInt32LE(0x7fff_ffff, 0x22c);
  setup[0x234] = relocatable;
  setup.writeUInt32LE(255, 0x238);
  setup.writeUInt32LE(16 * MiB, 0x258);
  setup.writeUInt32LE(8 * MiB, 0x260);
  return Buffer.concat([setup, CODE]);
}

function open(kernel, { size = 32 * MiB, initramfs, cmdline, folder = scratch() } = {}) {
  const save = (name, bytes) => {
    if (!Buffer.isBuffer(bytes)) return bytes;
    writeFileSync(join(folder, name), bytes);
    return join(folder, name);
  };
  const payload = {
    kernel: save('kernel', kernel),
    initramfs: save('initramfs', initramfs),
    cmdline,
  };
  return new Payload({ payload, memory: { size } });
}

function load(kernel, size) {
  using payload = open(kernel, { size, initramfs: Buffer.from('archive'), cmdline: 'a=é' });
  const ram = new GuestRam(ramRanges(size));
  onTestFinished(() => ram[Symbol.dispose]());
  const read = (address, length) => ram.memory.read(address, length);
  const word = (address) => read(address, 4).readUInt32LE();
  const long = (address) => Number(read(address, 8).readBigUInt64LE());
  return { entry: payload.load(ram.memory), isLinux: payload.isLinux, read, word, long };
}

test('a bzImage gets its zero page, with memory past 4 GiB in the map', () => {
  const { entry, read, word, long, isLinux } = load(bzImage(), 64 * GiB);
  expect([entry, read(entry, CODE.length), isLinux]).toEqual([16 * MiB, CODE, true]);
  expect(read(PARAMETERS + 0x202, 4).toString()).toBe('HdrS');
  expect(read(word(PARAMETERS + 0x228), 5).toString()).toBe('a=é\0');
  expect(word(PARAMETERS + 0x218)).toBe(2 * GiB - 4096);
  expect(read(word(PARAMETERS + 0x218), word(PARAMETERS + 0x21c)).toString()).toBe('archive');
  const last = PARAMETERS + 0x2d0 + 20 * (read(PARAMETERS + 0x1e8, 1)[0] - 1);
  expect([long(last), long(last + 8), word(last + 16)]).toEqual([4 * GiB, 61 * GiB, 1]);
  expect(load(bzImage({ relocatable: 0 }), 32 * MiB).entry).toBe(MiB);
});

test('a PVH ELF gets its start information', () => {
  const { entry, read, word, long, isLinux } = load(pvhElf(CODE, { entry: MiB + 4 }), 32 * MiB);
  expect([entry, read(MiB, CODE.length), isLinux]).toEqual([MiB + 4, CODE, false]);
  expect([word(PARAMETERS), word(PARAMETERS + 12)]).toEqual([0x336e_c578, 1]);
  const module = long(PARAMETERS + 16);
  expect(read(long(module), long(module + 8)).toString()).toBe('archive');
  expect(read(long(PARAMETERS + 24), 5).toString()).toBe('a=é\0');
  const last = long(PARAMETERS + 40) + 24 * (word(PARAMETERS + 48) - 1);
  expect([long(last), long(last + 8), word(last + 16)]).toEqual([MiB, 31 * MiB, 1]);
  expect(load(pvhElf(CODE, { linux: true }), 32 * MiB).isLinux).toBe(true);
});

test.each([
  ['/no/such/kernel', {}, /kernel \/no\/such\/kernel cannot be opened \(no such file/],
  ['/', {}, /not a regular file/],
  [Buffer.alloc(0), {}, /neither a bzImage nor an ELF/],
  [Buffer.alloc(9000, 'text'), {}, /neither a bzImage nor an ELF/],
  [bzImage().subarray(0, 1024), {}, /cut short/],
  [bzImage({ version: 0x204 }), {}, /older than 2.10/],
  [bzImage(), { size: 16 * MiB }, /16 MiB of memory is too small.*size=24M/],
  [bzImage(), { size: 24 * MiB, initramfs: CODE }, /kernel and initramfs.*size=25M/],
  [bzImage(), { initramfs: '/no/such' }, /initramfs \/no\/such cannot be opened/],
  [bzImage(), { cmdline: 'x'.repeat(256) }, /command line of 255 bytes, not 256/],
  [pvhElf(CODE).subarray(0, -1), {}, /cut short/],
  [pvhElf(CODE).subarray(0, 20), {}, /cut short/],
  [pvhElf(CODE, { entry: null }), {}, /no PVH entry/],
  [pvhElf(CODE, { entry: 0x1234 }), {}, /0x1234, outside its code/],
  [pvhElf(CODE, { address: 0x7000 }), {}, /loads at 0x7000/],
  [pvhElf(CODE, { header: { machine: 183 } }), {}, /not a 64-bit x86 ELF/],
  [pvhElf(CODE, { load: { memorySize: 1 } }), {}, /damaged/],
  [pvhElf(CODE, { load: { memorySize: 2n ** 63n } }), {}, /does not fit below 3 GiB/],
])('bad payload %# is refused, and leaves no file open', (kernel, options, message) => {
  const before = readdirSync('/proc/self/fd').length;
  expect(() => open(kernel, options)).toThrow(message);
  expect(readdirSync('/proc/self/fd').length).toBe(before);
});

test('a FIFO is refused, not waited for', () => {
  const fifo = join(scratch(), 'fifo');
  execFileSync('mkfifo', [fifo]);
  expect(() => open(fifo)).toThrow(/not a regular file/);
});

test.each([
  ['ELF', pvhElf(CODE), 0],
  ['bzImage', bzImage(), 0x1f1],
])('an %s with random damage is loaded within memory, or refused', (_, image, from) => {
  const folder = scratch();
  using ram = new GuestRam(ramRanges(32 * MiB));
  const change = fc.tuple(fc.integer({ min: from, max: from + 200 }), fc.nat(255));
  const outcomes = new Set();
  const property = fc.property(fc.array(change, { maxLength: 6 }), (changes) => {
    const bytes = Buffer.from(image);
    for (const [at, value] of changes) bytes[at] = value;
    try {
      using payload = open(bytes, { folder, initramfs: CODE });
      payload.load(ram.memory);
      outcomes.add('loaded');
    } catch (error) {
      expect(error).toBeInstanceOf(PayloadError);
      outcomes.add('refused');
    }
  });
  fc.assert(property, { numRuns: 300 });
  expect(outcomes.size).toBe(2);
});
