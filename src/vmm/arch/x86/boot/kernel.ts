import type { BusRange } from '../../../bus/bus.js';

/** What a kernel is told at its entry, besides the fixed addresses in `Boot`. */
export interface BootInfo {
  readonly ramSize: number;
  readonly initramfs: BusRange | undefined;
}

/** A kernel whose headers have been checked, in either format. */
export interface Kernel {
  readonly entry: number;
  /** What to copy from the file. */
  readonly segments: readonly { address: number; offset: number; length: number }[];
  /** The first address past all that it needs in order to start. */
  readonly end: number;
  /** The first address that an initramfs may not reach. */
  readonly initramfsLimit: number;
  readonly maxCommandLine: number;
  readonly isLinux: boolean;
  /** What is to be at `Boot.parameters`. */
  parameters(info: BootInfo): Uint8Array;
}
