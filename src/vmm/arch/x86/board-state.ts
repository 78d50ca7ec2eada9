// All of a paused board but its memory, to and from the messages of proto/snapshot.proto.
import { field } from '../../../base/field.js';
import type { DeviceState, MachineState, Plan } from '../../../generated/snapshot.js';
import { ioctl } from '../../../sys/fd.js';
import { decodeSaved, encodeSaved } from '../../../transport/grpc/messages.js';
import { checkSaved } from '../../errors.js';
import type { Board } from './board.js';
import { canNest } from './cpu-features.js';
import { IrqChip, IRQCHIP_IOAPIC, KvmX86 } from './kvm-abi.js';
import { Ports } from './layout.js';
import { giveToKvm, nestedStateSize, restoreVcpu, savedMsrs, saveVcpu } from './vcpu-state.js';

const CHIPS = [0, 1, IRQCHIP_IOAPIC];

function readChip(vmFd: number, chip: number): Buffer {
  const bytes = IrqChip.encode({ chip });
  ioctl(vmFd, KvmX86.GetIrqChip, bytes);
  return bytes;
}

/** What is plugged into the board. */
export function planOf(board: Board): Plan {
  board.ended.signal.throwIfAborted();
  const modules = board.modules?.all ?? [];
  return {
    config: JSON.stringify(board.config),
    cpuid: [...board.cpuid],
    tscKhz: board.tscKhz,
    vcpus: board.cpus.present.map(({ id }) => id),
    modules: modules.map(({ index, base, size }) => ({
      index,
      base: BigInt(base),
      size: BigInt(size),
    })),
    devices: board.devices.all.map(({ id, slot }) => ({ id, slot })),
  };
}

export async function saveBoard(board: Board): Promise<MachineState> {
  const { vm, devices, time } = board;
  const processes = await devices.each(({ transport }) => transport.device.saveProcess());
  board.ended.signal.throwIfAborted();
  // From here nothing waits, so no interrupt falls between its source and its controller.
  const msrs = savedMsrs(vm.systemFd);
  const nestedSize = canNest(board.cpuid, board.config.cpus) ? nestedStateSize(vm.systemFd) : 0;
  const pciAddress = Buffer.alloc(field.u32.size);
  void board.io.pio.read(Ports.pciConfig.base, pciAddress);
  return {
    vcpus: board.cpus.present.map(({ id, fd }) => {
      // One that came during the pause has no time of its own yet.
      const { tsc, deadline } = time!.cpus.get(id) ?? { ...time!.cpus.get(0)!, deadline: 0n };
      return { ...saveVcpu(fd, msrs, nestedSize), tsc, tscDeadline: deadline };
    }),
    irqChips: CHIPS.map((chip) => readChip(vm.fd, chip)),
    nanoseconds: time!.nanoseconds,
    pciAddress: pciAddress.readUInt32LE(),
    events: board.events.save(),
    uart: board.serial?.state,
    devices: devices.all.map(({ link, transport }, i): DeviceState => ({
      type: link.description.type,
      registers: structuredClone(transport.device.state),
      pci: transport.savePci?.(),
      saved: encodeSaved(processes[i]!),
    })),
  };
}

/** Leaves a board that has the plan's parts, and its memory, paused in `state`. */
export async function restoreBoard(board: Board, state: MachineState): Promise<void> {
  const { vm, devices } = board;
  const cpus = board.cpus.present;
  checkSaved(state.vcpus.length === cpus.length, 'the number of vCPUs');
  checkSaved(state.devices.length === devices.all.length, 'the number of devices');
  checkSaved(state.irqChips.length === CHIPS.length, 'the number of interrupt controllers');
  checkSaved(!!state.events && !state.uart === !board.serial, 'a part is missing');
  // Each step can interrupt, so it comes after whatever takes its interrupts.
  cpus.forEach(({ fd }, i) => restoreVcpu(fd, state.vcpus[i]!));
  for (const chip of state.irqChips)
    giveToKvm(vm.fd, KvmX86.SetIrqChip, chip, IrqChip.size, 'irqchip');
  const times = state.vcpus.map(
    ({ tsc, tscDeadline }, i) => [cpus[i]!.id, { tsc, deadline: tscDeadline }] as const,
  );
  board.time = { nanoseconds: state.nanoseconds, cpus: new Map(times) };
  await board.io.pio.write(
    Ports.pciConfig.base,
    new Uint8Array(Uint32Array.of(state.pciAddress).buffer),
  );
  board.events.restore(state.events);
  if (state.uart) board.serial?.restore(state.uart);
  await devices.each(async ({ link, transport }, i) => {
    const { type, registers, pci, saved } = state.devices[i]!;
    checkSaved(type === link.description.type, `it was of device type ${type}`);
    transport.restorePci?.(pci);
    await transport.device.restore(registers, decodeSaved(saved));
  });
}
