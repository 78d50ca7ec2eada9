// A guest's packets, on connections in every state, and the host's handshake lines.
import type { Socket } from 'node:net';
import { readLine } from '../../devices/vsock/handshake.js';
import { Header, HOST_CID, MAX_PORT, Op, TYPE_STREAM } from '../../devices/vsock/protocol.js';
import { MAX_CONNECTIONS } from '../../devices/vsock/switchboard.js';
import { vsockDevice } from '../../devices/vsock/vsock-device.js';
import { defineDevice } from '../../src/device/define-device.js';
import { HostSocket } from '../../src/device/host/host-socket.js';
import { DeviceRange } from '../../src/memory/device-range.js';
import { chain } from '../../src/testing/chain-builder.js';
import { TestDriver } from '../../src/testing/test-driver.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';

const CID = 3;
/** What the host does with a connection, by its port. Nothing listens on the port after these. */
const SERVICES: readonly ((stream: Socket) => void)[] = [
  (stream) => stream.pipe(stream),
  (stream) => stream.end('goodbye').resume(),
  (stream) => stream.destroy(),
];
const OPS = [...Object.values(Op), Op.Request, Op.Request, Op.Data, Op.Data, Op.Data];

async function handshake(random: Random): Promise<string> {
  const [first, second] = HostSocket.pair();
  using reader = first;
  using writer = second;
  writer.send([DeviceRange.wrap(random.mutate(Buffer.from(`CONNECT ${random.nasty()}\ndata`)))]);
  writer.shutdown('write');
  const port = await readLine(reader, 'CONNECT');
  if (port === undefined) return 'bad line';
  check(Number.isInteger(port) && port >= 0 && port <= MAX_PORT, `a line gave the port ${port}`);
  return 'good line';
}

function packet(random: Random): Buffer {
  const op = random.pick(OPS);
  const payload = random.bytes(op === Op.Data ? random.below(300) : 0);
  const header = Header.encode({
    ...{ sourceCid: CID, destinationCid: HOST_CID, type: TYPE_STREAM, op, length: payload.length },
    ...{ sourcePort: random.below(2), destinationPort: random.below(SERVICES.length + 1) },
    ...{ flags: random.below(4), bufferSize: random.nasty() },
    forwarded: random.oneIn(4) ? random.nasty() : 0,
  });
  const whole = Buffer.concat([header, payload]);
  return random.oneIn(3) ? random.mutate(whole, 0, Header.size) : whole;
}

function checkReply(bytes: Buffer): void {
  if (bytes.length === 0) return;
  const { destinationCid, length, op } = Header.read(bytes);
  check(destinationCid === CID, 'a packet is for another guest');
  check(length === bytes.length - Header.size, "a packet's length is not the used length");
  check((op === Op.Data) === length > 0, 'only data has a payload, and all data has one');
}

export const open: OpenTarget = async () => {
  const device = vsockDevice({ cid: CID });
  SERVICES.forEach((serve, port) => device.listen(port, serve));
  const driver = await TestDriver.start(defineDevice(() => device));
  const drain = async (): Promise<void> => {
    for await (const { data } of driver.completions('receive')) checkReply(data);
  };
  void drain();
  let malformed = 0;
  return {
    async run(random) {
      if (random.oneIn(10)) return handshake(random);
      if (random.oneIn(500)) await driver.reset().then(() => void drain());
      while (driver.queue('receive').freeDescriptors > 240) {
        const buffer = chain().writable(1 + random.below(400));
        driver.submit('receive', buffer.cutAt(random.below(60)));
      }
      const request = chain().readable(packet(random));
      const used = await driver.request('transmit', request.cutAt(random.below(60)).writable(1));
      check(used.written === 0, 'a transmitted packet was written to');
      const { tx_malformed: count = 0, open_connections: open = 0 } = await driver.counters();
      check(open <= MAX_CONNECTIONS, 'there are too many connections');
      const outcome = count > malformed ? 'malformed' : open > 0 ? 'taken' : 'unconnected';
      malformed = count;
      return outcome;
    },
    close: () => driver[Symbol.asyncDispose](),
  };
};
