import { bootMemory } from '../config/memory-devices.js';
import type { VmConfig } from '../config/schema.js';
import { qemuOption } from './devices.js';
import { Channel } from './qemu-process.js';

const chardev = (id: keyof typeof Channel): string[] => [
  '-chardev',
  qemuOption('socket', { id, fd: Channel[id] }),
];

/** QEMU's arguments for all of a VM but its vhost-user devices. It starts paused. */
export function machineArguments(config: VmConfig, consoleSlot: number | undefined): string[] {
  const { kernel, firmware = '', initramfs, cmdline } = config.payload ?? {};
  const size = `${bootMemory(config.memory)}B`;
  const optional = (flag: string, value?: string): string[] => (value ? [flag, value] : []);
  const virtioConsole = (slot: number): string[] => [
    ...chardev('console'),
    ...['-device', `virtio-serial-pci-non-transitional,max_ports=1,addr=${slot.toString(16)}`],
    ...['-device', 'virtconsole,chardev=console'],
  ];
  return [
    ...['-nodefaults', '-no-user-config', '-display', 'none', '-S', '-accel', 'tcg'],
    // On q35 only the last slot is taken, so devices have the addresses that they have on KVM.
    ...['-machine', 'q35,memory-backend=ram,sata=off,smbus=off', '-m', size],
    ...['-object', qemuOption('memory-backend-memfd', { id: 'ram', size, share: 'on' })],
    ...['-cpu', 'max', '-smp', String(config.cpus.boot_vcpus)],
    // Either way the guest stops, and the control loop decides what follows.
    ...['-action', 'reboot=shutdown,shutdown=pause'],
    ...[...chardev('qmp'), '-mon', 'chardev=qmp,mode=control'],
    ...['-kernel', kernel ?? firmware],
    ...[...optional('-initrd', initramfs), ...optional('-append', cmdline)],
    ...(config.serial.mode === 'Off' ? [] : [...chardev('serial'), '-serial', 'chardev:serial']),
    ...(consoleSlot === undefined ? [] : virtioConsole(consoleSlot)),
  ];
}
