import { randomBytes } from 'node:crypto';
import { type DescChain, type Device, type DeviceContext, type DeviceSpec } from 'belltrap';
import { DeviceType, field, ReadableChain, UsageError, WritableChain } from 'belltrap';
import type { NetBackend } from './backend.js';
import { Card } from './card.js';
import { readCommand } from './control.js';
import { formatMac, macFrom, parseMac } from './mac.js';
import { offloadFeatures, type OffloadOptions } from './offloads.js';
import { Ack, Feature, MAX_MTU, MIN_MTU } from './protocol.js';
import { Receiver } from './receiver.js';
import { checkSettings } from './settings.js';
import { traceDecoder } from './trace.js';
import { Transmitter } from './transmitter.js';

export const DEFAULT_QUEUE_SIZE = 256;

const ALWAYS =
  Feature.Mac |
  Feature.MergeBuffers |
  Feature.Status |
  Feature.ControlQueue |
  Feature.ControlReceive |
  Feature.ControlReceiveExtra |
  Feature.ControlVlan |
  Feature.ControlMac |
  Feature.Announce;

/** How a card looks to the guest. */
export interface NetOptions extends OffloadOptions {
  /** Like `52:54:00:12:34:56`. The default is a random one. */
  readonly mac?: string;
  /** The default is the far side's, if it has one. */
  readonly mtu?: number;
  /** Receive and transmit queues together, so an even number. The default is 2. */
  readonly numQueues?: number;
  readonly queueSize?: number;
  /** The context's. With it, the driver's settings outlive a crash. */
  readonly checkpoint?: DeviceContext['checkpoint'];
}

/** How many pairs `numQueues` makes. */
export function pairsOf(numQueues: number): number {
  if (numQueues >= 2 && numQueues % 2 === 0) return numQueues / 2;
  throw new UsageError(
    `queues come in pairs, so there cannot be ${numQueues}: give an even number`,
  );
}

type Checkpoint = NetOptions['checkpoint'];

async function control(card: Card, desc: DescChain, checkpoint: Checkpoint): Promise<void> {
  const reply = WritableChain.fromIgnoringReadable(desc);
  // With no room for an answer, the driver could not be told what was done.
  const change = reply.remainingBytes > 0 ? readCommand(ReadableChain.from(desc), card) : undefined;
  card.counters.control_commands++;
  if (change) card.apply(change);
  else card.counters.control_errors++;
  if (change) await checkpoint?.();
  if (reply.remainingBytes > 0) reply.writeValue(field.u8, change ? Ack.Ok : Ack.Error);
}

function serve(card: Card, device: Device, checkpoint: Checkpoint): Promise<unknown> {
  const { ports } = card.backend;
  const { pairs } = card;
  const receiving = ports.slice(0, pairs).map(async (port, pair) => {
    const stream = device.takeStream(2 * pair);
    // A guest that has moved, or lost a process, can be told so once its queues run again.
    if (pair === 0 && device.cause !== 'driver' && (await stream.wait())) card.announce();
    await new Receiver(card, port, stream).run(device.signal);
  });
  const transmitting = Array.from({ length: pairs }, (_, pair) =>
    new Transmitter(card, ports[pair] ?? ports[0]!).run(
      device.takeStream(2 * pair + 1),
      device.signal,
    ),
  );
  const commands = device
    .takeStream(2 * pairs)
    .forEach((desc) => control(card, desc, checkpoint), { concurrency: 1 });
  return Promise.all([...receiving, ...transmitting, commands, checkpoint?.()]);
}

/** A virtio network card on any far side, for a definition to return. It takes over `backend`. */
export function netDevice(backend: NetBackend, options: NetOptions = {}): DeviceSpec {
  const { numQueues = 2, queueSize: maxSize = DEFAULT_QUEUE_SIZE, mtu = backend.mtu } = options;
  const { checkpoint } = options;
  const pairs = pairsOf(numQueues);
  if (mtu !== undefined && !(Number.isInteger(mtu) && mtu >= MIN_MTU && mtu <= MAX_MTU)) {
    throw new UsageError(`the MTU cannot be ${mtu}: give ${MIN_MTU} to ${MAX_MTU}`);
  }
  const mac = options.mac === undefined ? macFrom(randomBytes(16)) : parseMac(options.mac);
  const card = new Card(backend, mac, pairs, mtu);
  const queues = Array.from({ length: pairs }, (_, pair) => [
    { name: `receive${pair}`, maxSize, holdsChains: true },
    { name: `transmit${pair}`, maxSize },
  ]);
  let restored = false;

  return {
    type: DeviceType.Network,
    features:
      ALWAYS |
      (pairs > 1 ? Feature.MultiQueue : 0n) |
      (mtu === undefined ? 0n : Feature.Mtu) |
      (backend.hasHeader ? offloadFeatures(options) : 0n),
    queues: [...queues.flat(), { name: 'control', failStatus: Ack.Error }],
    config: card.config,
    info: { ...backend.info, mac: formatMac(mac) },
    trace: traceDecoder(card),
    access: backend.access,
    handover: backend.handover,
    counters: () => ({ ...card.counters }),
    async run(device) {
      if (device.cause === 'recovery' && !restored) card.settings.lost = true;
      card.attach(device);
      await serve(card, device, checkpoint);
    },
    reset() {
      restored = false;
      card.reset();
    },
    state: {
      save: () => ({ mac: formatMac(card.mac), plugged: card.plugged, settings: card.settings }),
      restore(saved) {
        const { mac: own, plugged, settings } = Object(saved) as Record<string, unknown>;
        [card.mac, card.settings] = [parseMac(String(own)), checkSettings(settings, pairs)];
        card.plugged = plugged !== false;
        restored = true;
        card.refresh();
      },
    },
    commands: {
      async link(argument) {
        const { up } = Object(argument) as { up?: unknown };
        if (typeof up !== 'boolean') throw new UsageError('give { "up": true } or { "up": false }');
        card.plugged = up;
        card.refresh();
        await checkpoint?.();
      },
    },
    async close() {
      await backend.close?.();
    },
  };
}
