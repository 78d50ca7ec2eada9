import { alignUp, formatSize, MiB } from '../../../../base/size.js';
import type { GuestMemory } from '../../../../memory/guest-memory.js';
import { PAGE_SIZE } from '../../../../memory/memory-region.js';
import { cString } from '../../../../sys/syscall.js';
import { Cleanup } from '../../../cleanup.js';
import { bootMemory } from '../../../config/memory-devices.js';
import type { VmConfig } from '../../../config/schema.js';
import { PayloadError } from '../../../errors.js';
import { Boot, LOW_RAM_LIMIT } from '../layout.js';
import { BootFile } from './boot-file.js';
import { readBzImage } from './bzimage.js';
import type { Kernel } from './kernel.js';
import { readPvhKernel } from './pvh.js';

/** A VM's kernel, initramfs and command line: open, and known to fit, before anything starts. */
export class Payload implements Disposable {
  private readonly files = new Cleanup();
  private readonly ramSize: number;
  private readonly file: BootFile;
  private readonly kernel: Kernel;
  private readonly initramfs: BootFile | undefined;
  private readonly commandLine: string;

  constructor({ payload = {}, memory }: Pick<VmConfig, 'payload' | 'memory'>) {
    const { kernel, firmware = '', initramfs, cmdline = '' } = payload;
    const { files } = this;
    this.ramSize = bootMemory(memory);
    this.commandLine = cmdline;
    try {
      const role = kernel === undefined ? 'firmware' : 'kernel';
      this.file = files.use(new BootFile(role, kernel ?? firmware));
      const found = readPvhKernel(this.file) ?? readBzImage(this.file);
      if (!found) throw this.file.refuse('is neither a bzImage nor an ELF: give one of those');
      this.kernel = found;
      if (initramfs !== undefined) this.initramfs = files.use(new BootFile('initramfs', initramfs));
      this.checkFit();
    } catch (error) {
      files[Symbol.dispose]();
      throw error;
    }
  }

  get isLinux(): boolean {
    return this.kernel.isLinux;
  }

  /** Copies everything into zeroed memory, and gives the address to start at. */
  load(memory: GuestMemory): number {
    const { kernel, ramSize } = this;
    for (const { address, offset, length } of kernel.segments) {
      this.file.copyTo(memory, address, offset, length);
    }
    const initramfs = this.initramfs && { base: this.initramfsBase, size: this.initramfs.size };
    if (initramfs) this.initramfs.copyTo(memory, initramfs.base, 0, initramfs.size);
    memory.write(Boot.commandLine, cString(this.commandLine));
    memory.write(Boot.parameters, kernel.parameters({ ramSize, initramfs }));
    return kernel.entry;
  }

  [Symbol.dispose](): void {
    this.files[Symbol.dispose]();
  }

  /** The first address that the payload may not reach, however much memory there is. */
  private get limit(): number {
    return Math.min(LOW_RAM_LIMIT, this.initramfs ? this.kernel.initramfsLimit : Infinity);
  }

  /** As high as it can go, out of the way of a kernel that unpacks itself. */
  private get initramfsBase(): number {
    const highest = Math.min(this.ramSize, this.limit) - (this.initramfs?.size ?? 0);
    return highest - (highest % PAGE_SIZE);
  }

  private checkFit(): void {
    const { kernel, initramfs, ramSize } = this;
    const length = Buffer.byteLength(this.commandLine);
    if (length > kernel.maxCommandLine) {
      const limit = `takes a command line of ${kernel.maxCommandLine} bytes, not ${length}`;
      throw this.file.refuse(`${limit}: shorten it`);
    }
    const needed = alignUp(kernel.end, PAGE_SIZE) + (initramfs?.size ?? 0);
    if (needed > this.limit) {
      const culprit = initramfs && kernel.end < this.limit ? initramfs : this.file;
      throw culprit.refuse(`does not fit below ${formatSize(this.limit)}: use a smaller one`);
    }
    if (needed <= ramSize) return;
    const what = initramfs ? 'the kernel and initramfs' : 'the kernel';
    const remedy = `give --memory size=${Math.ceil(needed / MiB)}M or more`;
    const message = `${formatSize(ramSize)} of memory is too small for ${what}: ${remedy}`;
    throw new PayloadError('MEMORY_TOO_SMALL', message);
  }
}
