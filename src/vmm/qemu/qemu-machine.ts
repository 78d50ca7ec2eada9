import { UsageError } from '../../base/errors.js';
import { Logger } from '../../base/log.js';
import { DeviceType } from '../../device/device-types.js';
import { type CharEnd, openCharEnd } from '../../sys/char-end.js';
import { Relay } from '../../transport/vhost-user/relay/relay.js';
import { Payload } from '../arch/x86/boot/payload.js';
import { charEndOf, type DeviceSpec, listDevices } from '../config/device-table.js';
import type { VmConfig } from '../config/schema.js';
import { startEach, stopDevices } from '../device-set.js';
import { MachineError } from '../errors.js';
import type { Machine, MachineDevice, MachineListener } from '../machine.js';
import { bdfOf } from '../pci/pci-bus.js';
import { machineArguments } from './arguments.js';
import { deviceArguments, reconnects } from './devices.js';
import { foreignLink, type QemuDevice, startQemuDevice } from './qemu-devices.js';
import { QEMU, QemuProcess, qemuVersion } from './qemu-process.js';

/** The oldest that is tested. */
const OLDEST_QEMU = 702;

/** A VM on QEMU's software CPU. QEMU and the device processes last across reboots. */
export class QemuMachine implements Machine {
  readonly onQemu = true;
  private running: readonly QemuDevice[] = [];
  private consoleSpec: DeviceSpec | undefined;
  private readonly ends = new Map<'serial' | 'console', CharEnd>();
  private readonly relays: Relay[] = [];
  private qemu: QemuProcess | undefined;

  private constructor(
    private readonly config: VmConfig,
    private readonly listener: MachineListener,
  ) {}

  /** A `Hypervisor`. `kvmProblem` says why KVM was passed over, if the user did not choose. */
  static async boot(
    config: VmConfig,
    listener: MachineListener,
    kvmProblem?: string,
  ): Promise<QemuMachine> {
    const machine = new QemuMachine(config, listener);
    try {
      await machine.start(kvmProblem);
      return machine;
    } catch (error) {
      await machine[Symbol.asyncDispose]();
      throw error;
    }
  }

  get devices(): MachineDevice[] {
    const pty = this.ends.get('console')?.pty;
    const link = foreignLink(DeviceType.Console, pty === undefined ? {} : { pty });
    const all = [...(this.consoleSpec ? [{ ...this.consoleSpec, link }] : []), ...this.running];
    return all.map((each) => ({ id: each.id, link: each.link, bdf: bdfOf(each.slot) }));
  }

  get serialPty(): string | undefined {
    return this.ends.get('serial')?.pty;
  }

  /** Stops the vCPUs, and the devices once they have finished their requests. */
  pause(): Promise<void> {
    return this.qemu!.qmp.execute('stop');
  }

  resume(): Promise<void> {
    return this.qemu!.qmp.execute('cont');
  }

  /** Memory keeps its contents, and the kernel is the one that QEMU read when it started. */
  async reboot(): Promise<void> {
    const { qmp } = this.qemu!;
    await this.pause();
    // Our own request would otherwise be turned into a shutdown, as the guest's are.
    await qmp.execute('set-action', { reboot: 'reset' });
    await Promise.all([qmp.event('RESET'), qmp.execute('system_reset')]);
    await qmp.execute('set-action', { reboot: 'shutdown' });
    await this.resume();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { qemu, running } = this;
    [this.qemu, this.running] = [undefined, []];
    await qemu?.[Symbol.asyncDispose]();
    for (const relay of this.relays.splice(0)) relay[Symbol.dispose]();
    const closed = [...this.ends.values()].map((end) => end[Symbol.asyncDispose]());
    await Promise.all([stopDevices(running), ...closed]);
  }

  /** A device of ours that QEMU would lose for good when its process dies goes behind a relay. */
  private relayed(device: QemuDevice): QemuDevice {
    const { id, type, link, queueSizes } = device;
    if (!link.replace || reconnects(type)) return device;
    const socket = `${device.socket}-relay`;
    this.relays.push(new Relay(socket, device.socket, queueSizes.length, new Logger(id)));
    return { ...device, socket };
  }

  private async start(kvmProblem: string | undefined): Promise<void> {
    const { config, listener } = this;
    // The same checks of the kernel and its fit as on KVM, with the same messages.
    new Payload(config)[Symbol.dispose]();
    const version = await checkHost(config, kvmProblem);
    const specs = listDevices(config);
    this.consoleSpec = specs.find(({ id }) => id === config.console.id);
    const others = specs.filter((spec) => spec !== this.consoleSpec);
    this.running = await startEach(others, (spec) => startQemuDevice(spec, listener));
    const args = [
      ...machineArguments(config, this.consoleSpec?.slot),
      ...this.running.flatMap((device) => deviceArguments(this.relayed(device), version)),
    ];
    for (const name of ['serial', 'console'] as const) {
      if (config[name].mode !== 'Off') this.ends.set(name, openCharEnd(charEndOf(config, name)));
    }
    const qemu = (this.qemu = new QemuProcess(args));
    await qemu.qmp.execute('qmp_capabilities');
    qemu.showMessages = true;
    qemu.qmp.onEvent(({ event, data }) => {
      if (event !== 'SHUTDOWN' || !data?.reason?.startsWith('guest')) return;
      listener.stopped({ reason: data.reason === 'guest-reset' ? 'reset' : 'power-off' });
    });
    for (const [name, end] of this.ends) {
      end.start();
      qemu.bridge(name, end);
    }
    await this.resume();
    qemu.ended.catch((error: unknown) => {
      if (this.qemu) listener.stopped({ reason: 'failure', error: error as Error });
    });
  }
}

async function checkHost(config: VmConfig, kvmProblem: string | undefined): Promise<number> {
  const version = await qemuVersion();
  if (version === undefined || version < OLDEST_QEMU) {
    const remedy = `install ${QEMU} 7.2 or later (on Debian, qemu-system-x86)`;
    const message = kvmProblem ? `${kvmProblem}; or ${remedy}` : `QEMU is needed: ${remedy}`;
    throw new MachineError('HOST_UNFIT', message);
  }
  if (config.transport === 'Pci') return version;
  throw new UsageError(`--transport mmio needs KVM${kvmProblem ? `, and ${kvmProblem}` : ''}`);
}
