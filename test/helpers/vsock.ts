// A vsock driver for tests. Layouts are written out from the specification, to check the device's.
import { onTestFinished } from 'vitest';
import { chain, TestDriver } from 'belltrap/testing';

export const Op = { request: 1, response: 2, reset: 3, shutdown: 4, data: 5, credit: 6, ask: 7 };
export const CID = 42;

const FIELDS = {
  ...{ fromCid: [0, 4], fromHigh: [4, 4], toCid: [8, 4], from: [16, 4], to: [20, 4] },
  ...{ length: [24, 4], type: [28, 2], op: [30, 2], flags: [32, 4] },
  ...{ window: [36, 4], forwarded: [40, 4] },
};

export function encode({ data = Buffer.alloc(0), ...given }) {
  const values = {
    fromCid: CID,
    toCid: 2,
    type: 1,
    window: 1 << 18,
    length: data.length,
    ...given,
  };
  const header = Buffer.alloc(44);
  for (const [name, place] of Object.entries(FIELDS))
    header.writeUIntLE(values[name] ?? 0, ...place);
  return Buffer.concat([header, Buffer.from(data)]);
}

function decode(bytes) {
  const fields = Object.entries(FIELDS).map(([name, place]) => [name, bytes.readUIntLE(...place)]);
  return { ...Object.fromEntries(fields), data: bytes.subarray(44) };
}

/** One of the guest's sockets. It keeps to its credit, and no more than its own window, as Linux does. */
class GuestSocket {
  sent = 0;
  consumed = 0;
  host = { window: 0, forwarded: 0 };
  /** Packets other than credit's, oldest first. */
  inbox = [];
  #wake = () => {};

  constructor(guest, port, hostPort, window) {
    Object.assign(this, { guest, port, hostPort, window });
  }

  deliver(packet) {
    this.host = packet;
    if (packet.op !== Op.credit && packet.op !== Op.ask) this.inbox.push(packet);
    this.#wake();
  }

  async until(holds) {
    while (!holds()) {
      const earlier = this.#wake;
      await new Promise(
        (wake) => (this.#wake = () => ((this.#wake = () => {}), earlier(), wake())),
      );
    }
  }

  async next() {
    while (this.inbox.length === 0) await this.until(() => this.inbox.length > 0);
    return this.inbox.shift();
  }

  send(op, more = {}) {
    const { port: from, hostPort: to, window, consumed: forwarded } = this;
    return this.guest.send({ from, to, op, window, forwarded, ...more });
  }

  get credit() {
    return Math.min(this.host.window, this.window) - (this.sent - this.host.forwarded);
  }

  async write(bytes) {
    for (let rest = Buffer.from(bytes); rest.length > 0;) {
      await this.until(() => this.credit > 0);
      const data = rest.subarray(0, Math.min(this.credit, 1 << 16));
      rest = rest.subarray(data.length);
      this.sent += data.length;
      await this.send(Op.data, { data });
    }
  }

  /** Reads to the end of the stream. `ending` is then the packet that ended it. */
  async readAll() {
    const parts = [];
    for (let told = this.consumed; ;) {
      const packet = await this.next();
      if (packet.op !== Op.data) {
        this.ending = packet;
        return Buffer.concat(parts);
      }
      parts.push(packet.data);
      if ((this.consumed += packet.data.length) - told < this.window / 2) continue;
      told = this.consumed;
      await this.send(Op.credit);
    }
  }
}

export class VsockGuest {
  /** Every packet from the device, in order. */
  log = [];
  #sockets = new Map();
  #stray = new GuestSocket(this);
  #nextPort = 5000;

  constructor(driver) {
    this.driver = driver;
  }

  /** With `buffers: 0`, call `serve` later. */
  static async start(subject, { buffers = 64, buffer, ...settings } = {}) {
    const driver = await TestDriver.start(subject, { memorySize: 32 << 20, ...settings });
    onTestFinished(() => driver[Symbol.asyncDispose]());
    const guest = new VsockGuest(driver);
    if (buffers > 0) guest.serve(buffers, buffer);
    return guest;
  }

  /** Keeps receive buffers on offer, and routes what comes in them, until a reset. */
  serve(buffers = 64, buffer = () => chain().writable(44, 4096)) {
    for (let i = 0; i < buffers; i++) this.driver.submit('receive', buffer());
    const route = async () => {
      for await (const { data } of this.driver.completions('receive')) {
        const packet = decode(data);
        this.log.push(packet);
        (this.#sockets.get(`${packet.to} ${packet.from}`) ?? this.#stray).deliver(packet);
        this.driver.submit('receive', buffer());
      }
    };
    route().catch(() => {});
  }

  send(packet, cuts = [44]) {
    const request = chain().readable(encode(packet));
    return this.driver.request('transmit', request.cutAt(...cuts));
  }

  /** The next packet that is for no socket. */
  stray() {
    return this.#stray.next();
  }

  socket(port, hostPort, window = 1 << 18) {
    const socket = new GuestSocket(this, port, hostPort, window);
    this.#sockets.set(`${port} ${hostPort}`, socket);
    return socket;
  }

  /** Dials the host. Gives nothing if it refuses. */
  async connect(hostPort, window) {
    const socket = this.socket(this.#nextPort++, hostPort, window);
    await socket.send(Op.request);
    return (await socket.next()).op === Op.response ? socket : undefined;
  }

  /** Accepts the host's next request. */
  async accept(window) {
    const request = await this.stray();
    const socket = this.socket(request.to, request.from, window);
    socket.host = request;
    await socket.send(Op.response);
    return socket;
  }
}
