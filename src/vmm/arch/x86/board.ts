import { randomBytes } from 'node:crypto';
import type { CharEnd } from '../../../sys/char-end.js';
import { ioctl } from '../../../sys/fd.js';
import { EventDevice } from '../../acpi/event-device.js';
import { IoManager } from '../../bus/io-manager.js';
import { Cleanup } from '../../cleanup.js';
import { bootMemory, hotplugAreas } from '../../config/memory-devices.js';
import type { VmConfig } from '../../config/schema.js';
import type { RunningDevice } from '../../device-set.js';
import { StateError } from '../../errors.js';
import { InterruptSource } from '../../interrupts/interrupt-source.js';
import { SharedLine } from '../../interrupts/shared-line.js';
import { KvmIrqChip } from '../../kvm/irq-chip.js';
import { KvmVm } from '../../kvm/kvm-vm.js';
import { Vcpu } from '../../kvm/vcpu.js';
import { I8042 } from '../../legacy/i8042.js';
import { SerialPort } from '../../legacy/serial-port.js';
import type { GuestStop, MachineListener } from '../../machine.js';
import { BoardMemory } from '../../memory/board-memory.js';
import { MemoryModules } from '../../memory/memory-modules.js';
import { acpiTables } from './acpi-tables.js';
import { BoardDevices } from './board-devices.js';
import type { Payload } from './boot/payload.js';
import { CpuSet } from './cpu-set.js';
import { configureVcpu, enterKernel } from './cpu-setup.js';
import { type CpuidLeaf, cpuidFor, physicalBits, supportedCpuid } from './cpuid.js';
import { type GuestTime, matchTscRate, readTime, setTime } from './guest-time.js';
import { IRQCHIP_IOAPIC, KvmX86 } from './kvm-abi.js';
import * as layout from './layout.js';
import { PciPorts } from './pci-ports.js';
import { PowerPort } from './power-port.js';

const GENERATION_ID_BYTES = 16;
/** An MSI's delivery mode, and where its address has the destination (Intel SDM 3, 11.11). */
const Message = { Nmi: 4 << 8, DestinationShift: 12 };

/** What a board tells its machine. */
export interface BoardListener extends MachineListener {
  ejected(device: RunningDevice): void;
}

/** What a board keeps of the one that its guest booted on. */
export interface Ancestry {
  readonly cpuid: readonly CpuidLeaf[];
  readonly tscKhz: number;
  readonly sharedFd?: number | undefined;
}

/** The x86 machine for one boot: `build`, `load`, `plug`, `describe`, `run`; at any point `stop`. */
export class Board {
  readonly vm = new KvmVm();
  /** What each vCPU's leaves are made from. */
  cpuid: readonly CpuidLeaf[] = [];
  memory!: BoardMemory;
  modules: MemoryModules | undefined;
  events!: EventDevice;
  cpus!: CpuSet;
  devices!: BoardDevices;
  /** Set while the guest is paused. */
  time: GuestTime | undefined;
  serial: SerialPort | undefined;
  readonly io = new IoManager();
  /** Aborted when the guest stops. From then on its memory and the VM may be gone. */
  readonly ended = new AbortController();
  /** The rate of every vCPU's TSC, once one is made. */
  tscKhz = 0;
  private readonly cleanup = new Cleanup();
  private readonly processors = new Cleanup();
  private irqChip!: KvmIrqChip;

  constructor(
    readonly config: VmConfig,
    private readonly listener: BoardListener,
  ) {}

  /** Makes the memory and the chipset, with every socket empty. */
  build(ancestry?: Ancestry): void {
    const { vm, config, listener, cleanup } = this;
    this.cpuid = ancestry?.cpuid ?? supportedCpuid(vm.systemFd);
    this.tscKhz = ancestry?.tscKhz ?? 0;
    const areas = hotplugAreas(config.memory);
    const modular = areas.find(({ deviceId }) => !deviceId)?.window;
    const windows = areas.flatMap(({ deviceId, window }) => (deviceId ? window : []));
    const fixed = [...layout.ramRanges(bootMemory(config.memory)), ...windows];
    const addressBits = physicalBits(this.cpuid, config.cpus);
    const shape = { fixed, modular, addressBits, sharedFd: ancestry?.sharedFd };
    // Once the irqchip exists, each change of memory waits for a grace period of milliseconds.
    const memory = (this.memory = cleanup.use(new BoardMemory(vm, shape)));
    ioctl(vm.fd, KvmX86.SetTssAddress, layout.TSS_ADDRESS);
    this.irqChip = new KvmIrqChip(vm, { chip: IRQCHIP_IOAPIC, count: layout.IOAPIC_PINS });
    const line = new SharedLine(this.irqChip, layout.EVENT_LINE).connect();
    const events = new EventDevice(line, (id) => listener.report('vm', 'eject-refused', { id }));
    this.events = events;
    this.modules = modular && new MemoryModules(modular, events, (at) => memory.plugModule(at));
    this.cpus = this.processors.use(new CpuSet(events, (id) => this.makeVcpu(id)));
    this.devices = cleanup.use(
      new BoardDevices({
        ...{ transport: config.transport, mmio: this.io.mmio, interrupts: this.irqChip },
        ...{ ...listener, memory, events },
        trapWrites: (address, fd, value) => vm.trapWrites(address, fd, value),
      }),
    );
  }

  /** Fills the sockets that the config says, and loads the kernel. None of it waits for a device. */
  load(payload: Payload): void {
    const { cpus, memory } = this.config;
    const { ram } = this.memory;
    const [window, size] = [hotplugAreas(memory)[0]?.window, memory.hotplugged_size];
    if (window && size) this.modules?.add({ index: 0, base: window.base, size });
    for (let id = 0; id < cpus.boot_vcpus; id++) this.cpus.add(id);
    enterKernel(this.cpus.present[0]!.fd, ram.memory, payload.load(ram.memory));
  }

  /** Adds the devices. `late` is for a guest that has booted elsewhere. */
  plug(devices: readonly RunningDevice[], serial: CharEnd | undefined, late = false): void {
    const { pio } = this.io;
    const reset = (): void => this.onStop({ reason: 'reset' });
    pio.register(layout.Ports.i8042, new I8042(reset));
    pio.register(layout.Ports.power, new PowerPort((reason) => this.onStop({ reason })));
    pio.register(layout.Ports.events, this.events);
    pio.register(layout.Ports.pciConfig, new PciPorts(this.devices.pci, reset));
    if (serial) {
      const interrupt = InterruptSource.line(this.irqChip, layout.SERIAL_LINE);
      this.serial = this.cleanup.use(new SerialPort(interrupt, serial));
      pio.register(layout.Ports.serial, this.serial);
    }
    for (const device of devices) this.devices.plug(device, late);
  }

  /** Writes what firmware would leave for a kernel that has yet to boot. */
  describe(devices: readonly RunningDevice[]): void {
    const { cpus, transport } = this.config;
    const tables = acpiTables({
      bootCpus: cpus.boot_vcpus,
      maxCpus: cpus.max_vcpus,
      hasSerial: this.serial !== undefined,
      hasModules: this.modules !== undefined,
      mmioSlots: transport === 'Mmio' ? devices.map(({ slot }) => slot) : [],
    });
    this.memory.ram.memory.write(layout.Boot.acpi, tables);
    this.renewGeneration();
  }

  /** Gives the guest a VM generation ID that no other has. */
  renewGeneration(): void {
    this.memory.ram.memory.write(layout.Boot.generationId, randomBytes(GENERATION_ID_BYTES));
  }

  /** Stops the vCPUs, the clocks and the devices. If it rejects, all go on. */
  async pause(): Promise<void> {
    await this.cpus.pause();
    this.time = readTime(this.vm.fd, this.cpus.all);
    try {
      await this.devices.each(({ transport }) => transport.device.pause());
    } catch (error) {
      await this.resume();
      throw error;
    }
  }

  /** Starts the clocks, then the devices, and last the vCPUs. */
  async resume(): Promise<void> {
    if (this.time) setTime(this.vm.fd, this.cpus.all, this.time);
    this.time = undefined;
    await this.devices.each(({ transport }) => transport.device.resume());
    this.cpus.run();
  }

  /** As a message, since a vCPU's own ioctl would wait for it to leave the guest. */
  nmi(): void {
    for (const { id } of this.cpus.present) {
      const addressLow = layout.LAPIC_ADDRESS + (id << Message.DestinationShift);
      this.irqChip.sendMessage({ addressLow, addressHigh: 0, data: Message.Nmi });
    }
  }

  /** Frees everything. Devices that are to serve another boot need the reset. */
  async stop({ resetDevices }: { resetDevices: boolean }): Promise<void> {
    this.halt();
    this.vm.abandon();
    if (resetDevices) await this.devices.each(({ transport }) => transport.device.reset());
    this.cleanup[Symbol.dispose]();
    await this.vm[Symbol.asyncDispose]();
  }

  private makeVcpu(id: number): Vcpu {
    const undo = new Cleanup();
    const vcpu = undo.use(new Vcpu(this.vm, id, this.io, (stop) => this.onStop(stop)));
    undo.guard(() => configureVcpu(vcpu.fd, cpuidFor(this.cpuid, id, this.config.cpus)));
    this.tscKhz = undo.guard(() => matchTscRate(vcpu.fd, this.tscKhz));
    this.listener.report('cpu_manager', 'create_vcpu', { id: String(id) });
    return vcpu;
  }

  private halt(): void {
    this.processors[Symbol.dispose]();
    this.ended.abort(new StateError('NOT_BOOTED', 'the guest has stopped or rebooted'));
  }

  private onStop(stop: GuestStop): void {
    this.halt();
    this.listener.stopped(stop);
  }
}
