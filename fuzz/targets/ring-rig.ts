// A hostile driver, and a device that touches every byte that it is given.
import { closeSync } from 'node:fs';
import { ReadableChain } from '../../src/chain/readable-chain.js';
import { WritableChain } from '../../src/chain/writable-chain.js';
import type { DeviceRange } from '../../src/memory/device-range.js';
import { GuestMemory } from '../../src/memory/guest-memory.js';
import type { DescChain } from '../../src/queue/desc-chain.js';
import { isChainError, QueueError } from '../../src/queue/errors.js';
import { DescriptorFlag } from '../../src/queue/layout.js';
import { Queue } from '../../src/queue/queue.js';
import { Mapping } from '../../src/sys/mapping.js';
import { createMemfd } from '../../src/sys/memfd.js';
import type { Random } from '../random.js';
import { check, type Target } from '../target.js';

const PAGE = 4096;
/** Two regions that touch, and one past 4 GiB. In the file, a guard page lies beside each. */
const REGIONS = [0, PAGE, 2 ** 32].map((guestAddress, i) => ({
  guestAddress,
  size: PAGE,
  fileOffset: (2 * i + 1) * PAGE,
}));
const FILE_BYTES = (2 * REGIONS.length + 1) * PAGE;
const GUARD = Buffer.alloc(PAGE, 0x5a);
/** Guest addresses, in the first region. The tables, direct and indirect, are before the rings. */
const [TABLE, INDIRECT, AVAILABLE, USED, DATA] = [0, 0x100, 0x200, 0x240, 0x400];
const [DESCRIPTOR_BYTES, MAX_SIZE] = [16, 16];
/** The part of the file that the driver writes to. */
export const DRIVER_AREA = { offset: PAGE, tables: AVAILABLE, length: USED };

export class RingRig implements Target {
  readonly fd = createMemfd('fuzz', FILE_BYTES);
  private readonly file = Buffer.from(Mapping.shared(this.fd, 0, FILE_BYTES).buffer());
  private readonly low = this.file.subarray(PAGE, 2 * PAGE);
  private readonly memory = new GuestMemory(REGIONS.map((region) => ({ ...region, fd: this.fd })));
  private queue: Queue | undefined;
  private held: DescChain[] = [];
  private index = 0;

  constructor() {
    for (let at = 0; at < FILE_BYTES; at += 2 * PAGE) GUARD.copy(this.file, at);
  }

  run(random: Random): string {
    try {
      const queue = this.queue && !random.oneIn(200) ? this.queue : this.start(random);
      this.offer(random, queue.size);
      return this.serve(random, queue);
    } catch (error) {
      if (!(error instanceof QueueError)) throw error;
      this.queue = undefined;
      return error.code;
    }
  }

  close(): void {
    this.checkGuards();
    this.memory[Symbol.dispose]();
    closeSync(this.fd);
  }

  private start(random: Random): Queue {
    this.checkGuards();
    this.held = [];
    this.index = random.pick([0, 0xfffd, random.below(0x1_0000)]);
    for (const ring of [AVAILABLE, USED]) this.low.writeUint16LE(this.index, ring + 2);
    const place = (usual: number): number => (random.oneIn(30) ? this.address(random) : usual);
    const queue = new Queue(MAX_SIZE);
    queue.configure({
      size: random.oneIn(30) ? random.nasty() : 1 << random.below(5),
      descriptorTable: place(TABLE),
      availableRing: place(AVAILABLE),
      usedRing: place(USED),
      nextAvailable: this.index,
    });
    Object.assign(queue, { ready: true, eventIdx: random.oneIn(2), indirect: !random.oneIn(8) });
    queue.initialize(this.memory);
    return (this.queue = queue);
  }

  /** Mostly good, often at the very end of a region, and sometimes anywhere. */
  private address(random: Random): number {
    if (!random.oneIn(6)) return DATA + random.below(PAGE);
    if (random.oneIn(4)) return random.nasty();
    return random.pick(REGIONS).guestAddress + PAGE - random.below(64);
  }

  private describe(random: Random, at: number, size: number): void {
    const { Next, Write, Indirect } = DescriptorFlag;
    const indirect = random.oneIn(8);
    const address = indirect && !random.oneIn(8) ? INDIRECT : this.address(random);
    const length = indirect ? DESCRIPTOR_BYTES * random.below(MAX_SIZE) : random.below(96);
    const flags = indirect ? Indirect : random.pick([0, Write, Write, Next, Next | Write]);
    const { low } = this;
    low.writeUint32LE(address % 2 ** 32, at);
    low.writeUint32LE(random.oneIn(60) ? random.nasty() : Math.floor(address / 2 ** 32), at + 4);
    low.writeUint32LE(random.oneIn(40) ? random.nasty() : length, at + 8);
    low.writeUint16LE(random.oneIn(40) ? random.below(0x1_0000) : flags, at + 12);
    low.writeUint16LE(random.oneIn(40) ? random.nasty() & 0xffff : random.below(size), at + 14);
  }

  private offer(random: Random, size: number): void {
    const { low } = this;
    const head = random.below(size);
    this.describe(random, TABLE + head * DESCRIPTOR_BYTES, size);
    this.describe(random, random.below(2 * MAX_SIZE) * DESCRIPTOR_BYTES, size);
    const slot = AVAILABLE + 4 + 2 * (this.index % size);
    low.writeUint16LE(random.oneIn(300) ? random.nasty() & 0xffff : head, slot);
    this.index = (this.index + (random.oneIn(300) ? random.nasty() : 1)) & 0xffff;
    low.writeUint16LE(this.index, AVAILABLE + 2);
    if (random.oneIn(50)) low[AVAILABLE + random.below(DATA - AVAILABLE)] = random.u32();
  }

  private serve(random: Random, queue: Queue): string {
    const chain = queue.popOrEnableNotification();
    if (!chain) return 'empty';
    for (const range of chain.ranges) this.checkInside(range);
    const outcome = chain.error?.code ?? this.use(chain);
    this.held.push(chain);
    if (random.oneIn(40)) this.held.pop()!.putBack();
    if (random.oneIn(40)) return outcome;
    for (const each of this.held.splice(0).reverse()) each[Symbol.dispose]();
    queue.prepareKick();
    return outcome;
  }

  private use(chain: DescChain): string {
    try {
      const request = ReadableChain.from(chain);
      check(request.readToEnd().length === chain.readableBytes, 'the readable bytes have changed');
      const reply = WritableChain.fromReadable(request);
      for (const range of reply) reply.addWritten(range.bytes().fill(0).length);
      check(reply.written === chain.writableBytes, 'the writable bytes have changed');
      return 'served';
    } catch (error) {
      if (isChainError(error)) return error.code;
      throw error;
    }
  }

  private checkInside({ guestAddress, length, window, offset }: DeviceRange): void {
    const region = this.memory.regions.find(
      (each) =>
        guestAddress >= each.guestAddress && guestAddress + length <= each.guestAddress + each.size,
    );
    check(region !== undefined, 'a range is outside guest memory');
    const wanted = region.hostAddress + guestAddress - region.guestAddress;
    check(window.hostAddress + offset === wanted, 'a range is not where its guest address is');
  }

  private checkGuards(): void {
    for (let at = 0; at < FILE_BYTES; at += 2 * PAGE)
      check(GUARD.equals(this.file.subarray(at, at + PAGE)), 'a guard page has been written');
  }
}
