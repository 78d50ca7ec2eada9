import type { DeviceLink } from '../../transport/device-link.js';
import { copyOverlap } from '../bus/register-block.js';

/**
 * A device's config space, by RPC. A driver reads it a field at a time while it probes, so until
 * the device runs, one copy of the whole serves every read.
 */
export class ConfigAccess {
  private copy: Promise<Uint8Array> | undefined;

  constructor(private readonly link: DeviceLink) {}

  /** Forgets the copy. */
  invalidate(): void {
    this.copy = undefined;
  }

  /** What is past the end reads as zeros. */
  async read(offset: number, data: Uint8Array, running: boolean): Promise<void> {
    const { configSize } = this.link.description;
    data.fill(0);
    if (offset >= configSize) return;
    if (running) this.invalidate();
    try {
      copyOverlap(await (this.copy ??= this.link.readConfig(0, configSize)), 0, data, offset);
    } catch (error) {
      this.invalidate();
      throw error;
    }
  }

  /** A write that reaches past the end is dropped. */
  async write(offset: number, data: Uint8Array): Promise<void> {
    if (offset + data.length > this.link.description.configSize) return;
    this.invalidate();
    await this.link.writeConfig(offset, data);
  }
}
