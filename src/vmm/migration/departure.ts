import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { codeOf } from '../../base/errors.js';
import { settleAll } from '../../base/settle-all.js';
import type { Heirloom, Plan, Step } from '../../generated/snapshot.js';
import { planOf, saveBoard } from '../arch/x86/board-state.js';
import type { Board } from '../arch/x86/board.js';
import { MigrationError } from '../errors.js';
import type { KvmMachine } from '../kvm/kvm-machine.js';
import type { MemoryArea } from '../memory/memory-area.js';
import { SERIAL_ID } from '../serial-end.js';
import { inParallel, packBlock } from '../snapshot/blocks.js';
import { bytesIn, PageSet } from '../snapshot/page-set.js';
import { Progress, type Watcher } from '../snapshot/progress.js';
import { FORMAT_VERSION } from '../snapshot/snapshot-file.js';
import type { Address } from './address.js';
import { dial } from './dial.js';
import type { Link } from './link.js';
import { WriteTracker } from './write-tracker.js';

/** The destination starts every device's process, which takes long on a slow host. */
const PREPARE_MS = 300_000;
/** For this long a source in doubt goes on asking, and a destination stays to answer. */
export const INQUIRY_MS = 30_000;
const INQUIRY_PAUSE_MS = 100;

/** How a guest is to be moved. */
export interface Itinerary {
  readonly address: Address;
  /** The destination takes the RAM's descriptor, and no copy. */
  readonly local: boolean;
  /** The source keeps its VM, so it keeps the devices' sockets and TAPs too. */
  readonly preserve: boolean;
  readonly paused: boolean;
}

/** What became of the guest after `go`. */
export type Fate = 'arrived' | 'unknown' | Error;

function heirloomsOf(
  machine: KvmMachine,
  { address, local, preserve }: Itinerary,
): [Heirloom, number][] {
  if (!('path' in address) || preserve) return [];
  const holders = machine.roster.all.map(({ id, link }) => ({ device: id, kept: link.kept }));
  const all = [...holders, { device: SERIAL_ID, kept: machine.serial?.kept }].flatMap(
    ({ device, kept }) =>
      [...(kept ?? [])].map(([name, fd]): [Heirloom, number] => [{ device, name }, fd]),
  );
  return local ? [[{ device: '', name: 'ram' }, machine.board.memory.ram.fd], ...all] : all;
}

/** The source's side of one migration: `offer`, `copy`, and with the guest paused `stage`, `go`. */
export class Departure implements AsyncDisposable {
  passes = 0;
  /** When the destination said what had become of the guest. */
  settledAt = 0;
  private readonly id = randomUUID();
  private readonly board: Board;
  private readonly plan: Plan;
  private readonly areas: readonly MemoryArea[];
  private readonly tracker: WriteTracker;
  private pending: PageSet;
  private heirs: readonly string[] = [];

  private constructor(
    private readonly machine: KvmMachine,
    private readonly itinerary: Itinerary,
    private readonly watcher: Watcher,
    readonly link: Link,
    private readonly heirlooms: Heirloom[],
  ) {
    const { board } = machine;
    const { areas, ramAreas } = board.memory;
    [this.board, this.plan, this.tracker] = [board, planOf(board), new WriteTracker(board)];
    this.areas = itinerary.local ? areas.filter((area) => !ramAreas.includes(area)) : areas;
    this.pending = new PageSet([]);
  }

  static async connect(
    machine: KvmMachine,
    itinerary: Itinerary,
    watcher: Watcher,
  ): Promise<Departure> {
    const heirlooms = heirloomsOf(machine, itinerary);
    const link = await dial(
      itinerary.address,
      heirlooms.map(([, fd]) => fd),
    );
    try {
      return new Departure(
        machine,
        itinerary,
        watcher,
        link,
        heirlooms.map(([name]) => name),
      );
    } catch (error) {
      link[Symbol.dispose]();
      throw error;
    }
  }

  /** Has the destination build a machine like this one. */
  async offer(): Promise<void> {
    const { id, plan, heirlooms, link } = this;
    const { paused, local } = this.itinerary;
    await link.send({ offer: { version: FORMAT_VERSION, id, plan, paused, heirlooms } });
    this.heirs = (await link.expect('accepted', PREPARE_MS)).heirs;
    this.checkUnchanged();
    await this.tracker.start(local);
    this.checkUnchanged();
    this.pending = PageSet.used(this.areas);
  }

  /** Copies memory under the running guest, until what is left would take `budgetMs`, or `hurry`. */
  async copy(budgetMs: number, hurry: () => boolean): Promise<void> {
    let firstRate = 0;
    for (;;) {
      const [bytes, began] = [this.pending.bytes, performance.now()];
      await this.sendPending();
      // Bytes in the kernel's buffers have not arrived, and would hold up the last pass.
      await this.link.send({ sync: {} });
      await this.link.expect('synced');
      const rate = bytes / (performance.now() - began);
      firstRate ||= rate;
      this.checkUnchanged();
      this.tracker.collect(this.pending);
      // A short pass is mostly its round trip, and says little of the link.
      if (this.pending.bytes <= Math.max(rate, firstRate) * budgetMs || hurry()) return;
    }
  }

  /** Sends the rest of the paused guest, and lets go of its locks. The guest can still run here. */
  async stage(): Promise<void> {
    const { link, machine } = this;
    this.checkUnchanged();
    const state = await saveBoard(this.board);
    this.tracker.collect(this.pending);
    const send = async (): Promise<void> => {
      await this.sendPending();
      await link.send({ state });
      await link.expect('ready');
    };
    // Only another host needs the writes to have reached storage.
    await settleAll([send(), machine.roster.release(!('path' in this.itinerary.address))]);
  }

  /** The handover. From here, only the destination knows whether the guest may run here again. */
  async go(): Promise<Fate> {
    for (const id of this.heirs) this.machine.roster.heirs.add(id);
    let fate = await this.ask(this.link, { go: {} });
    const deadline = performance.now() + INQUIRY_MS;
    while (fate === 'unknown' && performance.now() < deadline && !this.watcher.signal.aborted) {
      using link = await dial(this.itinerary.address).catch(() => undefined);
      if (link) fate = await this.ask(link, { inquiry: this.id });
      if (fate === 'unknown') await sleep(INQUIRY_PAUSE_MS);
    }
    return fate;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.link[Symbol.dispose]();
    await this.tracker[Symbol.asyncDispose]();
  }

  private async ask(link: Link, question: Step): Promise<Fate> {
    let fate: Fate = 'arrived';
    try {
      await link.send(question);
      await link.expect('arrived');
    } catch (error) {
      if (codeOf(error) !== 'REFUSED') return 'unknown';
      fate = error as Error;
    }
    this.settledAt = performance.now();
    // The destination stops listening before it closes, so its address is free when this is over.
    await link.sayLast({ done: {} });
    return fate;
  }

  /** Throws if the guest has rebooted, or has ejected something, since the offer. */
  checkUnchanged(): void {
    if (isDeepStrictEqual(planOf(this.board), this.plan)) return;
    throw new MigrationError('CANCELLED', 'the guest ejected something on the way: try again');
  }

  private async sendPending(): Promise<void> {
    const [pages, pass, { signal }] = [this.pending, this.passes++, this.board.ended];
    this.pending = new PageSet(this.areas);
    this.watcher.report('vm', 'migration-memory-iteration', { id: String(pass) });
    const progress = new Progress(this.watcher, pages.bytes, { iteration: String(pass) });
    await inParallel(pages.blocks(), async (choice, buffer) => {
      signal.throwIfAborted();
      const { block, data } = await packBlock(choice, buffer, pass === 0);
      await this.link.send({ block }, data);
      progress.advance(bytesIn(choice.map));
    });
  }
}
