// Kernels with spoilt headers are loaded, or refused with a reason.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/package-root.js';
import { MiB } from '../../src/base/size.js';
import { GuestMemory } from '../../src/memory/guest-memory.js';
import { Payload } from '../../src/vmm/arch/x86/boot/payload.js';
import { parseVmConfig } from '../../src/vmm/config/parse.js';
import { PayloadError } from '../../src/vmm/errors.js';
import type { OpenTarget } from '../target.js';

const RAM = 16 * MiB;

/** The least that the boot protocol takes (Documentation/arch/x86/boot.rst). */
function smallBzImage(): Buffer {
  const image = Buffer.alloc(0x800);
  image.write('HdrS', 0x202);
  const fields = {
    0x1f1: 1,
    0x1f4: 0x40,
    0x206: 0x20f,
    0x211: 1,
    0x22c: 0x7fff_ffff,
    0x234: 1,
    0x238: 2047,
    0x258: 2 * MiB,
    0x260: MiB,
  };
  for (const [at, value] of Object.entries(fields)) image.writeUint32LE(value, Number(at));
  image[0x201] = 0x6a;
  return image;
}

export const open: OpenTarget = (folder) => {
  const [kernel, initramfs] = [join(folder, 'kernel'), join(folder, 'initramfs')];
  writeFileSync(initramfs, Buffer.alloc(5000));
  const elf = readFileSync(packagePath('dist/guest.elf'));
  const note = elf.indexOf('Xen\0');
  // Each is a valid kernel, and the part of it that is parsed.
  const samples = [
    [smallBzImage(), 0x1f1, 0x268],
    [elf, 0, 0x120],
    [elf, note - 12, note + 12],
  ] as const;
  const memory = new GuestMemory([{ guestAddress: 0, size: RAM }]);
  const configs = [{ kernel }, { kernel, initramfs, cmdline: 'quiet' }].map((payload) =>
    parseVmConfig({ payload, memory: { size: RAM } }),
  );
  return {
    run(random) {
      const [valid, start, end] = random.pick(samples);
      writeFileSync(kernel, random.mutate(valid, start, end));
      let payload;
      try {
        payload = new Payload(random.pick(configs));
      } catch (error) {
        if (error instanceof PayloadError) return error.code;
        throw error;
      }
      // What has been accepted must load.
      using accepted = payload;
      accepted.load(memory);
      return 'loaded';
    },
    close: () => memory[Symbol.dispose](),
  };
};
