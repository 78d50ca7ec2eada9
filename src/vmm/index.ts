// `belltrap/vmm`: the monitor, and the parts from which to build another.
export { type Access, Bus, type BusDevice, BusError, type BusRange } from './bus/bus.js';
export { IoManager, type IoResource } from './bus/io-manager.js';
export type { VmConfig, VmConfigInput } from './config/schema.js';
export type {
  DeviceNode,
  PciDeviceInfo,
  VmCounters,
  VmInfo,
  VmState,
} from './control/responses.js';
export { ControlLoop } from './control/control-loop.js';
export type { VmmEvent } from './control/events.js';
export { CommandError, MachineError, PayloadError, StateError } from './errors.js';
export {
  InterruptGroup,
  type InterruptSettings,
  InterruptSource,
} from './interrupts/interrupt-source.js';
export type {
  EdgeInterrupt,
  InterruptController,
  InterruptRoute,
  LevelInterrupt,
  MsiMessage,
} from './interrupts/interrupt.js';
export { SharedLine } from './interrupts/shared-line.js';
export { type KvmSupport, probeKvm } from './kvm/host.js';
export { I8042 } from './legacy/i8042.js';
export { SerialError, type SerialState } from './legacy/serial-state.js';
export { Serial, type SerialEvents } from './legacy/serial.js';
export { Vm, type VmRequest } from './vm.js';
