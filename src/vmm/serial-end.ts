import { type CharEnd, openCharEnd } from '../sys/char-end.js';
import { duplicate } from '../sys/fd.js';
import { removeOwnFile } from '../sys/own-files.js';
import { charEndOf } from './config/device-table.js';
import type { VmConfig } from './config/schema.js';

/** What stands for the serial port where devices are named. */
export const SERIAL_ID = '__serial';

/** The host's end of the serial port. Its socket or terminal can pass to another monitor. */
export class SerialEnd {
  readonly end: CharEnd;
  /** As a device's: the descriptors to pass on, by name. */
  readonly kept = new Map<string, number>();
  private readonly socket: string | undefined;
  private owned: boolean;

  private constructor(config: VmConfig, borrowed: ReadonlyMap<string, number> | undefined) {
    const keep = (name: string, open: () => number): number => {
      const theirs = borrowed?.get(name);
      return this.kept.set(name, theirs === undefined ? open() : duplicate(theirs)).get(name)!;
    };
    this.end = openCharEnd({ ...charEndOf(config, 'serial'), keep });
    this.socket = config.serial.mode === 'Socket' ? config.serial.socket : undefined;
    this.owned = !borrowed;
  }

  /** Nothing if the port is off. What is `borrowed` stays the other monitor's until `own`. */
  static open(config: VmConfig, borrowed?: ReadonlyMap<string, number>): SerialEnd | undefined {
    return config.serial.mode === 'Off' ? undefined : new SerialEnd(config, borrowed);
  }

  own(): void {
    this.owned = true;
  }

  async close({ leaveFile }: { leaveFile: boolean }): Promise<void> {
    await this.end[Symbol.asyncDispose]();
    if (this.socket !== undefined && this.owned && !leaveFile) removeOwnFile(this.socket);
  }
}
