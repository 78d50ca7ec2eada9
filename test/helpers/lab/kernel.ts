import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { field } from '../../../src/base/field.js';
import { struct } from '../../../src/base/struct.js';
import { cached } from '../../../src/cli/linux/cache.js';
import { fetchKernel } from '../../../src/cli/linux/debian.js';

/** The start of a bzImage, from Linux's Documentation/arch/x86/boot.rst. */
const BzImage = struct({
  bootSector: field.pad(0x1f1),
  setupSectors: field.u8,
  setupHeader: field.pad(0x56),
  payloadOffset: field.u32,
  payloadLength: field.u32,
});
const DECOMPRESSORS = { '0221': 'lz4', fd37: 'xz', '28b5': 'zstd' };
/** The kernel's build appends the unpacked size, which is no part of the stream. */
const SIZE_SUFFIX = 4;

function unpackElf(bzImage) {
  const { setupSectors, payloadOffset, payloadLength } = BzImage.read(bzImage);
  const start = (setupSectors + 1) * 512 + payloadOffset;
  const input = bzImage.subarray(start, start + payloadLength - SIZE_SUFFIX);
  const program = DECOMPRESSORS[input.toString('hex', 0, 2)];
  if (!program) throw new Error('the kernel is compressed in an unknown way');
  return execFileSync(program, ['-dc'], { input, maxBuffer: Infinity, timeout: 300_000 });
}

/** Debian's 'cloud' or 'generic' kernel: `{ release, bzImage, elf, modules }`. */
export async function debianKernel(flavour = 'cloud', progress = undefined) {
  const kernel = await fetchKernel(flavour, progress);
  const elf = await cached(`vmlinux-${kernel.release}`, async (draft) =>
    writeFileSync(draft, unpackElf(readFileSync(kernel.bzImage))),
  );
  return { ...kernel, elf };
}
