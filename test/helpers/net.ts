// A network driver for tests. Layouts are written out from the specification, to check the device's.
import { onTestFinished } from 'vitest';
import { field } from 'belltrap';
import { chain, TestDriver } from 'belltrap/testing';

const BITS = {
  ...{ csum: 0, guestCsum: 1, controlOffloads: 2, mtu: 3, mac: 5 },
  ...{ guestTso4: 7, guestTso6: 8, guestEcn: 9, guestUfo: 10 },
  ...{ hostTso4: 11, hostTso6: 12, hostEcn: 13, hostUfo: 14, merge: 15 },
  ...{ status: 16, control: 17, rx: 18, vlan: 19, rxExtra: 20, announce: 21, mq: 22, version1: 32 },
};
export const bits = (...names) => names.reduce((all, name) => all | (1n << BigInt(BITS[name])), 0n);

export const GUEST_MAC = '52:54:00:00:00:02';
export const mac = (text) => Buffer.from(text.replaceAll(':', ''), 'hex');
export const u16 = (value) => Buffer.from([value, value >> 8]);
export const u32 = (value) => Buffer.concat([u16(value), u16(value >>> 16)]);

export function netHeader({ flags = 0, gso = 0, gsoSize = 0, start = 0, offset = 0 } = {}) {
  return Buffer.concat([Buffer.of(flags, gso), ...[0, gsoSize, start, offset, 0].map(u16)]);
}

/** A frame of an experimental type, whose bytes all depend on `seed`. */
export function frame(length, seed = 0, to = GUEST_MAC) {
  const bytes = Buffer.alloc(length).map((_, i) => (i * 31 + (i >> 8) + seed) & 0xff);
  Buffer.concat([mac(to), mac('52:54:00:00:00:01'), Buffer.of(0x88, 0xb5)]).copy(bytes);
  return bytes;
}

export class NetGuest {
  constructor(driver) {
    this.driver = driver;
  }

  static async start(subject, settings = {}) {
    const driver = await TestDriver.start(subject, { memorySize: 16 << 20, ...settings });
    onTestFinished(() => driver[Symbol.asyncDispose]());
    return new NetGuest(driver);
  }

  /** Offers receive buffers. */
  offer(count, size = 2048, pair = 0) {
    for (let i = 0; i < count; i++) this.driver.submit(2 * pair, chain().writable(size));
  }

  send(bytes, header = {}, pair = 0) {
    return this.driver.request(2 * pair + 1, chain().readable(netHeader(header), bytes));
  }

  async nextBuffer(pair = 0) {
    return (await this.driver.completions(2 * pair).next()).value;
  }

  /** The next frame, from however many buffers. */
  async receive(pair = 0) {
    const parts = [(await this.nextBuffer(pair)).data];
    const buffers = parts[0].readUInt16LE(10);
    while (parts.length < buffers) parts.push((await this.nextBuffer(pair)).data);
    const all = Buffer.concat(parts);
    return { flags: all[0], gso: all[1], buffers, bytes: all.subarray(12) };
  }

  /** Gives the command's answer: 0 for done, 1 for refused. */
  async control(group, command, ...data) {
    const request = chain()
      .readable(Buffer.of(group, command), ...data)
      .writable(1);
    return (await this.driver.request('control', request)).data[0];
  }

  status() {
    return this.driver.readConfig(field.u16, 6);
  }

  async counter(name) {
    return (await this.driver.counters())[name];
  }
}
