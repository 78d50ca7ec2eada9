// Stand-ins for KVM and for a device's process, and a tiny kernel, for the monitor's unit tests.
import { vi } from 'vitest';
import { field } from '../../src/base/field.js';
import * as elf from '../../src/vmm/arch/x86/boot/elf.js';
import { XenNote } from '../../src/vmm/arch/x86/boot/pvh.js';
import { IoManager } from '../../src/vmm/bus/io-manager.js';
import { disposable } from '../../src/vmm/cleanup.js';
import { SharedLine } from '../../src/vmm/interrupts/shared-line.js';

export const VERSION_1 = 1n << 32n;

export function fakeController() {
  const controller = {
    levels: [],
    messages: [],
    /** The route of each descriptor that is bound by irqfd. */
    bound: new Map(),
    setLine: (line, level) => controller.levels.push([line, level]),
    sendMessage: (message) => controller.messages.push(message),
    bind(fd, route) {
      controller.bound.set(fd, route);
      return disposable(() => controller.bound.delete(fd));
    },
  };
  return controller;
}

export function fakeLink(description = {}) {
  const listeners = new Set();
  const config = Buffer.from([1, 2, 3, 4, 5, 6, 7, 8]);
  return {
    config,
    description: {
      type: 2,
      features: VERSION_1 | 0x21n,
      queues: [
        { name: 'a', maxSize: 64 },
        { name: 'b', maxSize: 8 },
      ],
      configSize: config.length,
      info: {},
      ...description,
    },
    activate: vi.fn(async () => {}),
    reset: vi.fn(async () => {}),
    readConfig: vi.fn(async (at, length) => Buffer.from(config.subarray(at, at + length))),
    writeConfig: vi.fn(async (at, data) => config.set(data, at)),
    onEvent: (listener) => (listeners.add(listener), disposable(() => listeners.delete(listener))),
    emit: (event) => listeners.forEach((listener) => listener(event)),
  };
}

/** What a virtio transport is built from. `traps` lists the ioeventfds. */
export function fakeHost(address, link = fakeLink()) {
  const [interrupts, traps, events] = [fakeController(), new Set(), []];
  const host = {
    mmio: new IoManager().mmio,
    interrupts,
    regions: [],
    trapWrites(at, fd, value) {
      const trap = { address: at, fd, value };
      traps.add(trap);
      return disposable(() => traps.delete(trap));
    },
    report: (event) => events.push(event),
  };
  const interrupt = new SharedLine(interrupts, 17).connect();
  const slot = { id: 'test', link, address, line: 17, interrupt };
  return { host, slot, link, interrupts, traps, events };
}

/** Integer accesses through a pair of functions that take an address and bytes. */
export function accessor(read, write) {
  return {
    async get(address, size = 4) {
      const data = Buffer.alloc(size, 0xff);
      await read(address, data);
      return data.readUIntLE(0, size);
    },
    async set(address, value, size = 4) {
      const data = Buffer.alloc(size);
      data.writeUIntLE(value >>> 0, 0, size);
      await write(address, new Uint8Array(data));
    },
  };
}

export const busAccessor = (bus) => accessor(bus.read.bind(bus), bus.write.bind(bus));

function note(type, value) {
  const header = elf.NoteHeader.encode({ nameSize: 4, valueSize: value.length, type });
  return Buffer.concat([header, Buffer.from('Xen\0'), value, Buffer.alloc(-value.length & 3)]);
}

/** A PVH ELF that starts at the first byte of `code`, in 32-bit mode. */
export function pvhElf(code, { address = 0x10_0000, entry = address, linux, header, load } = {}) {
  const entryBytes = Buffer.alloc(4);
  field.u32.write(entryBytes, 0, entry);
  const notes = Buffer.concat([
    ...(linux ? [note(XenNote.GuestOs, Buffer.from('linux\0'))] : []),
    ...(entry === null ? [] : [note(XenNote.Entry, entryBytes)]),
  ]);
  const notesAt = elf.ElfHeader.size + 2 * elf.ProgramHeader.size;
  return Buffer.concat([
    elf.ElfHeader.encode({
      magic: elf.ELF_MAGIC,
      ...elf.X86_64,
      programHeaders: elf.ElfHeader.size,
      programHeaderSize: elf.ProgramHeader.size,
      programHeaderCount: 2,
      ...header,
    }),
    elf.ProgramHeader.encode({ type: 4, offset: notesAt, fileSize: notes.length }),
    elf.ProgramHeader.encode({
      type: 1,
      offset: notesAt + notes.length,
      physicalAddress: address,
      fileSize: code.length,
      memorySize: code.length,
      ...load,
    }),
    notes,
    Buffer.from(code),
  ]);
}

/** 32-bit instructions for `pvhElf`. */
export const x86 = {
  /** mov dx, port; mov al, value; out dx, al */
  out: (port, value) => [0x66, 0xba, port & 0xff, port >> 8, 0xb0, value, 0xee],
  /** jmp back over `code` */
  forever: (code = []) => [...code, 0xeb, 254 - code.length],
};
