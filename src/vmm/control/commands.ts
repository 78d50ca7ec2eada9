import type { VmConfig, VmConfigInput } from '../config/schema.js';
import type { MemoryResize } from './resize-memory.js';

/** `Shutdown`: the guest has stopped by itself, and its devices are still there. */
export type VmState = 'Created' | 'Running' | 'Shutdown';

/** One device of a booted VM. */
export interface DeviceNode {
  readonly id: string;
  readonly resources: readonly unknown[];
  readonly parent: string | null;
  readonly children: readonly string[];
  readonly pci_bdf: string | null;
  /** Its process, if the monitor started it. */
  readonly pid: number | undefined;
}

/** The answer to `vm.info`. A pseudo-terminal's path is in the `file` of its config. */
export interface VmInfo {
  readonly config: VmConfig;
  readonly state: VmState;
  readonly memory_actual_size: number;
  /** By device ID, once booted. */
  readonly device_tree?: Readonly<Record<string, DeviceNode>>;
}

/** By device ID, then by name. */
export type VmCounters = Record<string, Record<string, number>>;

/** Every command, by the name of its route in Cloud Hypervisor's API. */
export interface Commands {
  'vm.create'(config: VmConfigInput): void;
  'vm.boot'(): Promise<void>;
  'vm.reboot'(): Promise<void>;
  'vm.shutdown'(): Promise<void>;
  'vm.delete'(): Promise<void>;
  'vm.resize'(sizes: MemoryResize): Promise<void>;
  'vm.info'(): Promise<VmInfo>;
  'vm.counters'(): Promise<VmCounters>;
  'vmm.shutdown'(): Promise<void>;
}

export type CommandName = keyof Commands;
export type CommandResult<Name extends CommandName> = Awaited<ReturnType<Commands[Name]>>;
