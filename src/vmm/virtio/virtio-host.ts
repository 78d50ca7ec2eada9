import type { PciState } from '../../generated/snapshot.js';
import type { DeviceLink, SharedRegion } from '../../transport/device-link.js';
import type { Bus } from '../bus/bus.js';
import type { InterruptController, LevelInterrupt } from '../interrupts/interrupt.js';
import type { VirtioDevice } from './virtio-device.js';

/** The largest config space: what is left of virtio-mmio's page. */
export const MAX_CONFIG_SIZE = 0xf00;

/** Red Hat's PCI vendor ID, which virtio-mmio borrows. */
export const VIRTIO_VENDOR = 0x1af4;

/** What a virtio transport needs of its machine. */
export interface VirtioHost {
  readonly mmio: Bus;
  readonly interrupts: InterruptController;
  readonly regions: readonly SharedRegion[];
  /** Has the kernel signal `fd` at a write to `address`, or only of `value` there (ioeventfd). */
  trapWrites(address: number, fd: number, value?: number): Disposable;
  report(event: 'activated' | 'reset'): void;
}

/** One device, and its place in the machine. */
export interface VirtioSlot {
  readonly id: string;
  readonly link: DeviceLink;
  /** Where its registers start out. */
  readonly address: number;
  /** The guest has booted, and may have put something else at `address`. */
  readonly late?: boolean;
  readonly line: number;
  readonly interrupt: LevelInterrupt;
}

/** A device on either transport, as its machine holds it. Disposing takes it off the bus. */
export interface VirtioTransport extends Disposable {
  readonly device: VirtioDevice;
  savePci?(): PciState;
  /** Before `device.restore`. */
  restorePci?(state: PciState | undefined): void;
}
