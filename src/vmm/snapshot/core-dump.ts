import { alignUp } from '../../base/size.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { writeWhole } from '../../sys/whole-io.js';
import type { Board } from '../arch/x86/board.js';
import * as elf from '../arch/x86/boot/elf.js';
import { vcpuNotes } from '../arch/x86/core-notes.js';
import type { BusRange } from '../bus/bus.js';
import { inParallel, packBlock } from './blocks.js';
import { writeNewFile } from './new-file.js';
import { bytesIn, PageSet, runsIn } from './page-set.js';
import { Progress, type Watcher } from './progress.js';

const ET_CORE = 4;
const READ_WRITE_EXECUTE = 7;

/** The headers and the notes, and where each range is to be in the file. */
function layOut(
  ranges: readonly BusRange[],
  notes: Buffer,
): { head: Buffer; offsets: number[]; end: number } {
  const notesAt = elf.ElfHeader.size + (ranges.length + 1) * elf.ProgramHeader.size;
  let end = alignUp(notesAt + notes.length, PAGE_SIZE);
  const offsets = ranges.map(({ size }) => (end += size) - size);
  const loads = ranges.map(({ base, size }, i) =>
    elf.ProgramHeader.encode({
      ...{ type: elf.SegmentType.Load, flags: READ_WRITE_EXECUTE, offset: offsets[i] },
      ...{ virtualAddress: base, physicalAddress: base, fileSize: size, memorySize: size },
    }),
  );
  const header = elf.ElfHeader.encode({
    ...{ magic: elf.ELF_MAGIC, ...elf.X86_64, formatVersion: 1, type: ET_CORE, version: 1 },
    ...{ headerSize: elf.ElfHeader.size, programHeaders: elf.ElfHeader.size },
    ...{ programHeaderSize: elf.ProgramHeader.size, programHeaderCount: loads.length + 1 },
  });
  const noteSegment = { type: elf.SegmentType.Note, offset: notesAt, fileSize: notes.length };
  const head = Buffer.concat([header, elf.ProgramHeader.encode(noteSegment), ...loads, notes]);
  return { head, offsets, end };
}

/** Writes a paused guest's RAM, at its physical addresses, and registers as a sparse ELF core. */
export function writeCoreDump(path: string, board: Board, watcher: Watcher): Promise<void> {
  board.ended.signal.throwIfAborted();
  const ranges = [...board.memory.shape.fixed, ...(board.modules?.all ?? [])];
  const { head, offsets, end } = layOut(ranges, Buffer.concat(board.cpus.present.map(vcpuNotes)));
  return writeNewFile(path, async (file) => {
    await writeWhole(file.fd, head, 0);
    await file.truncate(end);
    const pages = PageSet.used(board.memory.ramAreas);
    const progress = new Progress(watcher, pages.bytes);
    await inParallel(pages.blocks(), async (choice, buffer) => {
      const { address } = choice;
      const index = ranges.findIndex(({ base, size }) => address >= base && address < base + size);
      if (index >= 0) {
        const { block, data } = await packBlock(choice, buffer, true);
        const position = offsets[index]! + address - ranges[index]!.base;
        let at = 0;
        for (const { offset, size } of runsIn(block.pages)) {
          await writeWhole(file.fd, data.subarray(at, (at += size)), position + offset);
        }
      }
      progress.advance(bytesIn(choice.map));
    });
  });
}
