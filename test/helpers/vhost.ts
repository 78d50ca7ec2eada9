// A vhost-user front end for tests. Its numbers and layouts are written out from the protocol's
// document, so that the product's own are checked.
import { closeSync, readdirSync, readFileSync } from 'node:fs';
import { GuestMemory, startVhostUser } from 'belltrap';
import { onTestFinished, vi } from 'vitest';
import { Logger } from '../../src/base/log.js';
import { EventFd } from '../../src/sys/event-fd.js';
import { sendWithFds } from '../../src/sys/fd-passing.js';
import { createMemfd } from '../../src/sys/memfd.js';
import { connectUnix } from '../../src/sys/unix-socket.js';
import { Allocator } from '../../src/testing/allocator.js';
import { DrivenQueue } from '../../src/testing/driven-queue.js';
import { DriverQueue } from '../../src/testing/driver-queue.js';
import { MessageSocket } from '../../src/transport/vhost-user/message-socket.js';
import { scratch } from './scratch.js';

export const R = {
  ...{ GET_FEATURES: 1, SET_FEATURES: 2, SET_OWNER: 3, RESET_OWNER: 4, SET_MEM_TABLE: 5 },
  ...{ SET_LOG_BASE: 6, NUM: 8, ADDR: 9, SET_BASE: 10, GET_BASE: 11, KICK: 12, CALL: 13, ERR: 14 },
  ...{ GET_PROTOCOL: 15, SET_PROTOCOL: 16, GET_QUEUE_NUM: 17, ENABLE: 18, SET_CHANNEL: 21 },
  ...{ GET_CONFIG: 24, SET_CONFIG: 25, GET_INFLIGHT: 31, SET_INFLIGHT: 32, RESET_DEVICE: 34 },
  ...{ GET_SLOTS: 36, ADD_REGION: 37, REMOVE_REGION: 38, SET_STATUS: 39, GET_STATUS: 40 },
};
export const bit = (...numbers) => numbers.reduce((all, n) => all | (1n << BigInt(n)), 0n);
export const FEATURES = bit(28, 29, 30, 32);
export const USER_BASE = 0x7f00_0000_0000;
export const MEMORY = 1 << 20;

export const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);
export const u64 = (...values) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);
export const region = (guest, size, offset = guest, user = USER_BASE + guest) =>
  u64(guest, size, user, offset);
export const table = (...regions) => Buffer.concat([u32(regions.length, 0), ...regions]);
export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });

/** The descriptors and the shared mappings that a process holds. */
export function holdings(pid = process.pid) {
  const maps = readFileSync(`/proc/${pid}/maps`, 'utf8').split('\n');
  return {
    fds: readdirSync(`/proc/${pid}/fd`).length,
    mappings: maps.filter((line) => line.includes('memfd:')).length,
  };
}

/** Collects this process's warnings in place of showing them. */
export function captureWarnings() {
  const warnings = [];
  const spies = ['warn', 'notice'].map((level) =>
    vi.spyOn(Logger.prototype, level).mockImplementation((line) => warnings.push(line)),
  );
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  return warnings;
}

/** A daemon in this process, until the test ends. */
export async function serve(device, settings = {}) {
  const socket = settings.socket ?? `${scratch()}/vhost`;
  const daemon = await startVhostUser(device, { socket, ...settings });
  onTestFinished(() => daemon.stop());
  return Object.assign(daemon, { socket });
}

/** A guest's memory and queues, which can outlive a connection. */
export class Guest {
  fd = createMemfd('test-guest', MEMORY);
  memory = new GuestMemory([{ guestAddress: 0, size: MEMORY, fd: this.fd }]);
  #allocator = new Allocator(0, MEMORY / 2);
  #queues = [];

  queue(index, { size = 16, startIndex = 0 } = {}) {
    const rings = new DriverQueue(this.memory, this.#allocator, {
      size,
      startIndex,
      eventIdx: true,
    });
    const queue = Object.assign(new DrivenQueue(index, rings), { error: new EventFd() });
    this.#queues.push(queue);
    return queue;
  }

  [Symbol.dispose]() {
    for (const queue of this.#queues) {
      queue[Symbol.dispose]();
      queue.error[Symbol.dispose]();
    }
    this.memory[Symbol.dispose]();
    closeSync(this.fd);
  }
}

export class FrontEnd {
  constructor(path) {
    this.fd = connectUnix(path);
    this.socket = new MessageSocket(this.fd);
  }

  /** Negotiates every protocol feature, and shares the guest's memory. */
  static async attach(path, guest) {
    const front = new FrontEnd(path);
    await front.negotiate(guest, await front.word(R.GET_PROTOCOL));
    return front;
  }

  async negotiate(guest, protocolFeatures) {
    this.send(R.SET_PROTOCOL, u64(protocolFeatures));
    await this.must(R.SET_OWNER);
    await this.must(R.SET_FEATURES, u64(FEATURES));
    await this.must(R.SET_MEM_TABLE, table(region(0, MEMORY)), [guest.fd]);
  }

  write(bytes, fds = []) {
    sendWithFds(this.fd, bytes, fds);
  }

  send(request, payload = u32(), fds = [], flags = 1) {
    this.write(Buffer.concat([u32(request, flags, payload.length), payload]), fds);
  }

  async ask(request, payload, fds, flags) {
    this.send(request, payload, fds, flags);
    this.reply = await this.socket.receive();
    if (this.reply?.request !== request) throw new Error(`request ${request} got no reply`);
    return Buffer.from(this.reply.payload);
  }

  async word(request) {
    return (await this.ask(request)).readBigUInt64LE();
  }

  /** Whether the back end acknowledged it. */
  async accepts(request, payload, fds) {
    return (await this.ask(request, payload, fds, 9)).readBigUInt64LE() === 0n;
  }

  async must(request, payload, fds) {
    if (!(await this.accepts(request, payload, fds))) throw new Error(`${request} was refused`);
  }

  /** Resolves once the back end has hung up. */
  async hungUp() {
    while (await this.socket.receive());
  }

  addresses({ index, rings: { config } }, log) {
    const places = [config.descriptorTable, config.usedRing, config.availableRing];
    const user = places.map((place) => USER_BASE + place);
    return Buffer.concat([u32(index, log === undefined ? 0 : 1), u64(...user, log ?? 0)]);
  }

  async start(queue, { base = queue.rings.config.nextAvailable, enable = true } = {}) {
    const { index, size, bellFd, interruptFd } = queue.linked;
    await this.must(R.NUM, u32(index, size));
    await this.must(R.SET_BASE, u32(index, base));
    await this.must(R.ADDR, this.addresses(queue));
    await this.must(R.KICK, u64(index), [bellFd]);
    await this.must(R.CALL, u64(index), [interruptFd]);
    await this.must(R.ERR, u64(index), [queue.error.fd]);
    if (enable) await this.must(R.ENABLE, u32(index, 1));
    return queue;
  }

  async stop(index) {
    return (await this.ask(R.GET_BASE, u32(index, 0))).readUInt32LE(4);
  }

  [Symbol.dispose]() {
    this.socket[Symbol.dispose]();
  }
}
