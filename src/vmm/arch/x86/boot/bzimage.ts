// Linux's own boot protocol (Documentation/arch/x86/boot.rst), by its 32-bit entry.
import { field } from '../../../../base/field.js';
import { struct } from '../../../../base/struct.js';
import { Boot, HIGH_MEMORY, MAX_COMMAND_LINE, memoryMap } from '../layout.js';
import type { BootFile } from './boot-file.js';
import type { Kernel } from './kernel.js';

const SetupHeader = struct({
  setupSectors: field.u8,
  rootFlags: field.u16,
  /** Of the protected-mode code, in units of 16 bytes. */
  systemSize: field.u32,
  obsolete: field.pad(6),
  bootFlag: field.u16,
  jumpOpcode: field.u8,
  /** The jump is over the rest of the header, and so gives its length. */
  jumpDistance: field.u8,
  magic: field.text(4),
  version: field.u16,
  realMode: field.pad(8),
  loaderType: field.u8,
  loadFlags: field.u8,
  setupMoveSize: field.u16,
  code32Start: field.u32,
  initramfsAddress: field.u32,
  initramfsSize: field.u32,
  heap: field.pad(8),
  commandLine: field.u32,
  initramfsMax: field.u32,
  alignment: field.u32,
  relocatable: field.u8,
  minAlignment: field.u8,
  extendedLoadFlags: field.u16,
  maxCommandLine: field.u32,
  subarchitectureAndPayload: field.pad(28),
  preferredAddress: field.u64,
  initSize: field.u32,
});
const E820Entry = struct({ base: field.u53, size: field.u53, type: field.u32 });
const ZeroPage = struct({
  gap0: field.pad(0x70),
  acpiRoot: field.u53,
  gap78: field.pad(0x170),
  e820Count: field.u8,
  gap1e9: field.pad(8),
  header: SetupHeader,
  gap264: field.pad(0x6c),
  e820: field.array(E820Entry, 128),
  gapCd0: field.pad(0x330),
});

const HEADER_AT = ZeroPage.offsets.header;
const SECTOR = 512;
const DEFAULT_SETUP_SECTORS = 4;
/** The first to say how much memory the kernel needs. */
const MIN_VERSION = 0x020a;
const LOADED_HIGH = 1;
const UNKNOWN_LOADER = 0xff;

/** Nothing if the file is no bzImage; an error if it is one that cannot be booted. */
export function readBzImage(file: BootFile): Kernel | undefined {
  if (file.size < HEADER_AT + SetupHeader.size) return undefined;
  const header = SetupHeader.read(file.read(HEADER_AT, SetupHeader.size));
  if (header.magic !== 'HdrS') return undefined;
  if (header.version < MIN_VERSION || !(header.loadFlags & LOADED_HIGH)) {
    throw file.refuse('uses a boot protocol older than 2.10: use a newer kernel');
  }
  const offset = ((header.setupSectors || DEFAULT_SETUP_SECTORS) + 1) * SECTOR;
  // The size is rounded up, so the last unit may be incomplete.
  file.checkHolds(offset, Math.max(header.systemSize * 16 - 15, 1));
  const length = file.size - offset;
  const runsAt = Math.max(Number(header.preferredAddress), HIGH_MEMORY);
  const address = header.relocatable ? runsAt : HIGH_MEMORY;
  const wholeHeader = file.read(HEADER_AT, SetupHeader.offsets.magic + header.jumpDistance);
  return {
    entry: address,
    segments: [{ address, offset, length }],
    end: Math.max(address + length, runsAt + header.initSize),
    initramfsLimit: header.initramfsMax + 1,
    maxCommandLine: Math.min(header.maxCommandLine, MAX_COMMAND_LINE),
    isLinux: true,
    parameters({ ramSize, initramfs }) {
      const page = Buffer.alloc(ZeroPage.size);
      const e820 = memoryMap(ramSize);
      page.set(wholeHeader, HEADER_AT);
      ZeroPage.write(page, 0, {
        acpiRoot: Boot.acpi,
        e820Count: e820.length,
        e820,
        header: {
          loaderType: UNKNOWN_LOADER,
          code32Start: address,
          commandLine: Boot.commandLine,
          initramfsAddress: initramfs?.base ?? 0,
          initramfsSize: initramfs?.size ?? 0,
        },
      });
      return page;
    },
  };
}
