import type { DeviceLink } from '../transport/device-link.js';
import type { DeviceSpec } from './config/device-table.js';
import type { VmConfig } from './config/schema.js';

/** Why a guest no longer runs. */
export type GuestStop =
  | { readonly reason: 'power-off' | 'reset' | 'triple-fault' }
  | { readonly reason: 'failure'; readonly error: Error };

/** What a machine tells whoever runs it. */
export interface MachineListener {
  /** The vCPUs have stopped, and stay so until `reboot`. The devices still answer. */
  stopped(stop: GuestStop): void;
  /** Something for the event monitor. */
  report(source: string, event: string, properties?: Record<string, string>): void;
}

/** A virtio device of a running machine. */
export interface MachineDevice {
  readonly id: string;
  readonly link: Pick<
    DeviceLink,
    'pid' | 'address' | 'description' | 'counters' | 'command' | 'replace'
  >;
  /** Its PCI address, such as `0000:00:02.0`. */
  readonly bdf?: string;
}

/** Changes to a guest that runs or is paused. What is asked of the guest, it does in its own time. */
export interface HotPlug {
  /** The memory that ACPI has added, and that the guest has not given back. */
  readonly moduleBytes: number;
  /** Starts a device, in `slot` or else the first that is free. Rejects with nothing left behind. */
  addDevice(spec: DeviceSpec, slot: number | undefined): Promise<Required<MachineDevice>>;
  /** Asks the guest to eject a device. Once it has, or at its end, the device leaves the config. */
  removeDevice(id: string): void;
  /** Checks a new number of vCPUs, and gives the step that makes the change. */
  planCpus(count: number): () => Promise<void>;
  /** Likewise, for `moduleBytes`. */
  planModules(bytes: number): () => void;
}

/** A booted VM, on whichever hypervisor. Disposing ends the guest and every device process. */
export interface Machine extends AsyncDisposable {
  readonly devices: readonly MachineDevice[];
  /** The serial port's pseudo-terminal, if it has one. */
  readonly serialPty: string | undefined;
  /** Only the basic life cycle works there. */
  readonly onQemu?: boolean;
  /** Boots again from clean memory, even if paused. Device processes, locks and sockets stay. */
  reboot(): Promise<void>;
  /** Stops the vCPUs and then the devices. If it rejects, the guest runs on. */
  pause?(): Promise<void>;
  resume?(): Promise<void>;
  /** Presses ACPI's power button. What comes of it is up to the guest. */
  powerButton?(): void | Promise<void>;
  /** Sends a non-maskable interrupt to every vCPU. */
  nmi?(): void | Promise<void>;
  readonly hotPlug?: HotPlug;
}

/** Boots a VM from a valid config. If it rejects, it has left nothing behind. */
export type Hypervisor = (config: VmConfig, listener: MachineListener) => Promise<Machine>;
