import type { EventState } from '../../generated/snapshot.js';
import type { Access, BusDevice, BusRange } from '../bus/bus.js';
import { RegisterBlock } from '../bus/register-block.js';
import { checkSaved } from '../errors.js';
import type { LevelInterrupt } from '../interrupts/interrupt.js';
import { EventRegisters, Notice, Socket } from './event-registers.js';

/** What is in a socket. */
export interface Occupant {
  /** Names it in events. */
  readonly id: string;
  /** A memory module's addresses. */
  readonly range?: BusRange;
  /** The guest has let go of it, and waits until it is gone. */
  eject(): Access;
}

/** `_STA`: present, enabled, shown and working (ACPI 6.4, section 6.3.7). */
const PRESENT = 0xf;
/** The values of `_OST` that are no refusal (section 6.3.5). */
const AGREEING = [0, 0x84];

/**
 * The registers behind ACPI's generic event device (section 5.6.9): a queue of notices, and the
 * sockets that things are plugged into. Its line is high while a notice waits, so none is lost to a
 * guest that is still booting.
 */
export class EventDevice implements BusDevice {
  private readonly occupants = new Map<number, Occupant>();
  private readonly leaving = new Set<number>();
  private readonly notices = new Set<number>();
  private selected = 0;
  private readonly registers: RegisterBlock<typeof EventRegisters.fields>;

  constructor(
    private readonly interrupt: LevelInterrupt,
    private readonly onRefusal: (id: string) => void,
  ) {
    const half = (name: keyof BusRange, unit: number): { get(): number } => ({
      get: () => ((this.occupants.get(this.selected)?.range?.[name] ?? 0) / unit) >>> 0,
    });
    this.registers = new RegisterBlock(EventRegisters, {
      notice: { get: () => this.takeNotice() },
      select: { set: (socket) => void (this.selected = socket) },
      status: { get: () => (this.occupants.has(this.selected) ? PRESENT : 0) },
      eject: { set: (socket) => this.eject(socket) },
      outcome: { set: (value) => this.noteOutcome(value >>> 8, value & 0xff) },
      baseLow: half('base', 1),
      baseHigh: half('base', 2 ** 32),
      sizeLow: half('size', 1),
      sizeHigh: half('size', 2 ** 32),
    });
  }

  read(_base: number, offset: number, data: Uint8Array): void {
    this.registers.read(offset, data);
  }

  write(_base: number, offset: number, data: Uint8Array): Access {
    return this.registers.write(offset, data);
  }

  /** Tells the guest nothing: `notify` does, if it is running. */
  fill(socket: number, occupant: Occupant): void {
    this.occupants.set(socket, occupant);
  }

  /** A notice that is waiting already moves to the end, so the queue is bounded. */
  notify(socket: number, notice: number): void {
    this.notices.delete((socket << 8) | notice);
    this.notices.add((socket << 8) | notice);
    this.interrupt.assert();
  }

  askToEject(socket: number): void {
    if (!this.occupants.has(socket)) return;
    this.leaving.add(socket);
    this.notify(socket, Notice.EjectRequest);
  }

  /** Whether the guest has been asked to eject it, and has neither done so nor refused. */
  isLeaving(socket: number): boolean {
    return this.leaving.has(socket);
  }

  save(): EventState {
    return { selected: this.selected, notices: [...this.notices], leaving: [...this.leaving] };
  }

  /** After the sockets are filled. */
  restore({ selected, notices, leaving }: EventState): void {
    const isNotice = (notice: number): boolean =>
      notice >>> 8 <= Socket.Generation && Object.values(Notice).includes(notice & 0xff);
    checkSaved(notices.every(isNotice), 'an ACPI notice');
    checkSaved(
      leaving.every((socket) => this.occupants.has(socket)),
      'an ejection from an empty socket',
    );
    this.selected = selected;
    for (const socket of leaving) this.leaving.add(socket);
    for (const notice of notices) this.notify(notice >>> 8, notice & 0xff);
  }

  private takeNotice(): number {
    const [oldest = 0] = this.notices;
    this.notices.delete(oldest);
    if (this.notices.size === 0) this.interrupt.clear();
    return oldest;
  }

  /** A guest gets rid of nothing by itself: the VM's config is the host's. */
  private eject(socket: number): Access {
    if (!this.leaving.delete(socket)) return;
    const occupant = this.occupants.get(socket)!;
    this.occupants.delete(socket);
    // A repeated request must not reach whatever is plugged in next.
    this.notices.delete((socket << 8) | Notice.EjectRequest);
    return occupant.eject();
  }

  private noteOutcome(socket: number, outcome: number): void {
    if (AGREEING.includes(outcome) || !this.leaving.delete(socket)) return;
    this.onRefusal(this.occupants.get(socket)!.id);
  }
}
