import { UsageError } from '../../../base/errors.js';
import { formatSize } from '../../../base/size.js';
import type { CharEnd } from '../../../sys/char-end.js';
import { ioctl } from '../../../sys/fd.js';
import type { BusRange } from '../../bus/bus.js';
import { IoManager } from '../../bus/io-manager.js';
import { Cleanup } from '../../cleanup.js';
import { listDevices } from '../../config/device-table.js';
import type { DeviceWindow } from '../../config/memory-devices.js';
import type { VmConfig } from '../../config/schema.js';
import type { RunningDevice } from '../../device-set.js';
import { mapFile } from '../../file-window.js';
import { GuestRam } from '../../guest-ram.js';
import { InterruptSource } from '../../interrupts/interrupt-source.js';
import { SharedLine } from '../../interrupts/shared-line.js';
import { KvmIrqChip } from '../../kvm/irq-chip.js';
import { KvmVm } from '../../kvm/kvm-vm.js';
import { Vcpu } from '../../kvm/vcpu.js';
import { I8042 } from '../../legacy/i8042.js';
import { SerialPort } from '../../legacy/serial-port.js';
import type { GuestStop, MachineListener } from '../../machine.js';
import { PciBus } from '../../pci/pci-bus.js';
import type { VirtioHost, VirtioTransport } from '../../virtio/virtio-host.js';
import { VirtioMmio } from '../../virtio/virtio-mmio.js';
import { VirtioPci } from '../../virtio/virtio-pci.js';
import { acpiTables } from './acpi-tables.js';
import type { Payload } from './boot/payload.js';
import { configureVcpu, enterKernel } from './cpu-setup.js';
import { type CpuidLeaf, cpuidFor, physicalBits, supportedCpuid } from './cpuid.js';
import { IRQCHIP_IOAPIC, KvmX86 } from './kvm-abi.js';
import * as layout from './layout.js';
import { PciPorts } from './pci-ports.js';
import { PowerPort } from './power-port.js';

/** The x86 machine for one boot: `load`, `plug`, `start`, and at any point `stop`. */
export class Board {
  private readonly vm = new KvmVm();
  private readonly io = new IoManager();
  private readonly pci = new PciBus();
  private readonly vcpus: Vcpu[] = [];
  private readonly transports: VirtioTransport[] = [];
  private readonly lines = new Map<number, SharedLine>();
  private readonly cleanup = new Cleanup();
  private ram!: GuestRam;
  private irqChip!: KvmIrqChip;

  constructor(
    private readonly config: VmConfig,
    private readonly listener: MachineListener,
  ) {}

  /** Makes memory and vCPUs and loads the kernel, none of which waits for a device. */
  load(payload: Payload): void {
    const { vm, config } = this;
    const cpuid = supportedCpuid(vm.systemFd);
    const ram = layout.ramRanges(config.memory.size);
    const windows = listDevices(config).flatMap(({ window }) => window ?? []);
    this.checkAddressable(cpuid, [...ram, ...windows]);
    this.ram = this.cleanup.use(new GuestRam([...ram, ...windows.filter(({ file }) => !file)]));
    // Once the irqchip exists, each change of memory waits for a grace period of milliseconds.
    for (const region of this.ram.memory.regions) vm.addMemory(region);
    ioctl(vm.fd, KvmX86.SetTssAddress, layout.TSS_ADDRESS);
    this.irqChip = new KvmIrqChip(vm, { chip: IRQCHIP_IOAPIC, count: layout.IOAPIC_PINS });
    for (const line of layout.DEVICE_LINES)
      this.lines.set(line, new SharedLine(this.irqChip, line));
    for (let id = 0; id < config.cpus.boot_vcpus; id++) {
      const vcpu = new Vcpu(vm, id, this.io, (stop) => this.onStop(stop));
      this.vcpus.push(vcpu);
      configureVcpu(vcpu.fd, cpuidFor(cpuid, id, config.cpus));
      this.listener.report('cpu_manager', 'create_vcpu', { id: String(id) });
    }
    enterKernel(this.vcpus[0]!.fd, this.ram.memory, payload.load(this.ram.memory));
  }

  /** Adds the devices, and describes them to the guest. */
  plug(devices: readonly RunningDevice[], serial: CharEnd | undefined): void {
    const { pio } = this.io;
    const { cpus, transport } = this.config;
    const reset = (): void => this.onStop({ reason: 'reset' });
    pio.register(layout.Ports.i8042, new I8042(reset));
    pio.register(layout.Ports.power, new PowerPort((reason) => this.onStop({ reason })));
    pio.register(layout.Ports.pciConfig, new PciPorts(this.pci, reset));
    if (serial) {
      const interrupt = InterruptSource.line(this.irqChip, layout.SERIAL_LINE);
      pio.register(layout.Ports.serial, this.cleanup.use(new SerialPort(interrupt, serial)));
    }
    for (const { window } of devices) this.cleanup.use(window && this.mapWindow(window));
    for (const device of devices) this.transports.push(this.cleanup.use(this.plugVirtio(device)));
    const tables = acpiTables({
      bootCpus: cpus.boot_vcpus,
      maxCpus: cpus.max_vcpus,
      hasSerial: serial !== undefined,
      mmioSlots: transport === 'Mmio' ? devices.map(({ slot }) => slot) : [],
    });
    this.ram.memory.write(layout.Boot.acpi, tables);
  }

  start(): void {
    for (const vcpu of this.vcpus) vcpu.run();
  }

  /** Frees everything. Devices that are to serve another boot need the reset. */
  async stop({ resetDevices }: { resetDevices: boolean }): Promise<void> {
    this.haltVcpus();
    this.vm.abandon();
    if (resetDevices) await Promise.all(this.transports.map((each) => each.reset()));
    this.cleanup[Symbol.dispose]();
    await this.vm[Symbol.asyncDispose]();
  }

  private checkAddressable(cpuid: readonly CpuidLeaf[], ranges: readonly BusRange[]): void {
    const bits = physicalBits(cpuid, this.config.cpus);
    if (ranges.every(({ base, size }) => base + size <= 2 ** bits)) return;
    const total = ranges.reduce((sum, { size }) => sum + size, 0);
    const cause = `${formatSize(total)} of memory does not fit in ${bits} address bits`;
    throw new UsageError(`${cause}: give less, or raise max_phys_bits if the host has more`);
  }

  /** A window with no file is part of `ram`, and so is mapped already. */
  private mapWindow({ base, size, file }: DeviceWindow): Disposable | undefined {
    if (!file) return undefined;
    const undo = new Cleanup();
    const { address: hostAddress } = undo.use(mapFile(file, size));
    undo.guard(() => undo.use(this.vm.addMemory({ guestAddress: base, size, hostAddress })));
    return undo;
  }

  private plugVirtio({ id, link, slot }: RunningDevice): VirtioTransport {
    const { transport } = this.config;
    const host: VirtioHost = {
      mmio: this.io.mmio,
      interrupts: this.irqChip,
      regions: this.ram.regions,
      trapWrites: (address, fd, value) => this.vm.trapWrites(address, fd, value),
      report: (event) => this.listener.report('virtio-device', event, { id }),
    };
    const [address, line] = [layout.addressOfSlot(slot, transport), layout.lineOfSlot(slot)];
    const place = { id, link, address, line, interrupt: this.lines.get(line)!.connect() };
    if (transport === 'Mmio') return new VirtioMmio(place, host);
    const device = new VirtioPci(place, host);
    this.pci.plug(slot, device);
    return device;
  }

  private haltVcpus(): void {
    for (const vcpu of this.vcpus.splice(0)) vcpu[Symbol.dispose]();
  }

  private onStop(stop: GuestStop): void {
    this.haltVcpus();
    this.listener.stopped(stop);
  }
}
