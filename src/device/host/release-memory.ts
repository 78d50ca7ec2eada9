import { codeOf } from '../../base/errors.js';
import { alignUp, MiB } from '../../base/size.js';
import type { DeviceRange } from '../../memory/device-range.js';
import type { GuestMemory } from '../../memory/guest-memory.js';
import { PAGE_SIZE } from '../../memory/memory-region.js';
import { asyncSyscall } from '../../sys/io/thread-pool.js';
import { syscall } from '../../sys/syscall.js';

const madvise = syscall('madvise');
const madviseOnThread = asyncSyscall('madvise');
const [MADV_DONTNEED, MADV_REMOVE] = [4, 9];
/** Freeing more than this would keep the event loop too long. */
const INLINE_LIMIT = MiB;

async function free({ window, offset, length }: DeviceRange): Promise<void> {
  const advise = length <= INLINE_LIMIT ? madvise : madviseOnThread;
  window.mapping?.pin();
  try {
    await advise(window.hostAddress + offset, length, MADV_REMOVE);
  } catch (error) {
    // Private memory has no file to make a hole in.
    if (codeOf(error) !== 'EINVAL') throw error;
    await advise(window.hostAddress + offset, length, MADV_DONTNEED);
  } finally {
    window.mapping?.unpin();
  }
}

/**
 * Gives the whole pages within a guest range back to the host, in every process that maps them.
 * They read as zeros afterwards. A range outside guest memory is a `MemoryError`, and frees nothing.
 */
export async function releaseMemory(
  memory: GuestMemory,
  guestAddress: number,
  length: number,
): Promise<void> {
  const start = alignUp(guestAddress, PAGE_SIZE);
  const end = Math.floor((guestAddress + length) / PAGE_SIZE) * PAGE_SIZE;
  if (end <= start) return;
  for (const range of memory.translate(start, end - start)) await free(range);
  memory.dirtyLog?.mark(start, end - start);
}
