// Xen's PVH boot protocol (xen/include/public/arch-x86/hvm/start_info.h).
import { field } from '../../../../base/field.js';
import { hex } from '../../../../base/size.js';
import { struct } from '../../../../base/struct.js';
import { Boot, HIGH_MEMORY, LOW_RAM_LIMIT, MAX_COMMAND_LINE, memoryMap } from '../layout.js';
import type { BootFile } from './boot-file.js';
import { readElf } from './elf.js';
import type { BootInfo, Kernel } from './kernel.js';

const StartInfo = struct({
  magic: field.u32,
  version: field.u32,
  flags: field.u32,
  moduleCount: field.u32,
  modules: field.u53,
  commandLine: field.u53,
  acpiRoot: field.u53,
  memoryMap: field.u53,
  memoryMapCount: field.u32,
  reserved: field.pad(4),
});
const Module = struct({ base: field.u53, size: field.u53, rest: field.pad(16) });
const MapEntry = struct({ base: field.u53, size: field.u53, type: field.u32, end: field.pad(4) });
/** Our own arrangement of the three. */
const Parameters = struct({ info: StartInfo, module: Module, map: field.array(MapEntry, 128) });

const START_MAGIC = 0x336e_c578;
export const XenNote = { GuestOs: 6, Entry: 18 };
/** COMMAND_LINE_SIZE on x86, less the final zero. Linux drops the rest without a word. */
const LINUX_COMMAND_LINE = 2047;

function parameters({ ramSize, initramfs }: BootInfo): Uint8Array {
  const map = memoryMap(ramSize);
  const info = {
    magic: START_MAGIC,
    version: 1,
    moduleCount: initramfs ? 1 : 0,
    modules: initramfs ? Boot.parameters + Parameters.offsets.module : 0,
    commandLine: Boot.commandLine,
    acpiRoot: Boot.acpi,
    memoryMap: Boot.parameters + Parameters.offsets.map,
    memoryMapCount: map.length,
  };
  return Parameters.encode({ info, module: initramfs, map });
}

/** Nothing if the file is no ELF; an error if it is one that cannot be booted. */
export function readPvhKernel(file: BootFile): Kernel | undefined {
  const elf = readElf(file);
  if (!elf) return undefined;
  const { segments, notes } = elf;
  const note = (type: number): Buffer | undefined =>
    notes.find((each) => each.name === 'Xen' && each.type === type)?.value;
  const entryNote = note(XenNote.Entry);
  if (!entryNote || entryNote.length < field.u32.size) {
    throw file.refuse('has no PVH entry point: build it with CONFIG_PVH=y, or use its bzImage');
  }
  const entry = field.u32.read(entryNote, 0);
  if (!segments.some(({ address, length }) => entry >= address && entry < address + length)) {
    throw file.refuse(`has its entry point, ${hex(entry)}, outside its code: build it again`);
  }
  const [first, last] = [segments[0]!, segments.at(-1)!];
  if (first.address < HIGH_MEMORY) {
    throw file.refuse(`loads at ${hex(first.address)}: link it at ${hex(HIGH_MEMORY)} or above`);
  }
  const isLinux = note(XenNote.GuestOs)?.toString().startsWith('linux') ?? false;
  return {
    entry,
    segments,
    end: last.address + last.size,
    initramfsLimit: LOW_RAM_LIMIT,
    maxCommandLine: isLinux ? LINUX_COMMAND_LINE : MAX_COMMAND_LINE,
    isLinux,
    parameters,
  };
}
