import {
  Condition,
  ConfigSpace,
  type DescChain,
  type Device,
  type DeviceSpec,
  DeviceType,
} from 'belltrap';
import { type DeviceContext, UsageError } from 'belltrap';
import { FrontDoor } from './front-door.js';
import { LocalHost } from './local-host.js';
import { Config, Feature, MAX_CID, MIN_CID, Queue } from './protocol.js';
import { checkState, MAX_SAVED, type SavedState } from './saved-state.js';
import type { Switchboard } from './switchboard.js';
import { decodePacket } from './trace.js';
import { sendTransportReset } from './transport-reset.js';
import type { VsockHost } from './vsock-host.js';

const QUEUES = ['receive', 'transmit', { name: 'event', holdsChains: true }];
/** How many seconds of its running time a driver has to act on a transport reset. */
const RESET_SECONDS = 5;
/** How long a closing device waits for the host to read the guest's last bytes. */
const CLOSE_GRACE_MS = 1000;

/** Options of `vsockDevice`. */
export interface VsockOptions {
  /** The guest's address. The default is 3. */
  readonly cid?: number;
  /** The Unix socket for the host's other programs. Without one, there is only this process. */
  readonly socket?: string;
}

/** The guest's packets wait in the ring while too many replies to them do. */
function transmit(device: Device, switchboard: Switchboard): Promise<void> {
  const { outbox } = switchboard;
  const serve = (desc: DescChain): Promise<void> | undefined => {
    switchboard.transmit(desc);
    desc[Symbol.dispose]();
    return outbox.congested ? outbox.relieved(device.signal) : undefined;
  };
  return device.takeStream('transmit').forEach(serve, { concurrency: 1 });
}

/**
 * A virtio socket device, for a definition to return. It is its own `VsockHost` too:
 * `vsock.listen(7, (stream) => stream.pipe(stream))`. With the context, it recovers fully from
 * a crash.
 */
export function vsockDevice(
  { cid = MIN_CID, socket }: VsockOptions = {},
  context?: Pick<DeviceContext, 'keep' | 'standby' | 'checkpoint'>,
): DeviceSpec & VsockHost {
  if (!(Number.isInteger(cid) && cid >= MIN_CID && cid <= MAX_CID)) {
    throw new UsageError(`a guest's CID cannot be ${cid}: give ${MIN_CID} to ${MAX_CID}`);
  }
  const { switchboard, connect, listen } = new LocalHost(cid, socket);
  const { counters, outbox } = switchboard;
  const door = socket === undefined ? undefined : new FrontDoor(socket, switchboard, context?.keep);
  if (!context?.standby) door?.open();
  const changed = new Condition();
  let [seconds, paused, resetSent] = [0, false, false];
  const clock = setInterval(() => {
    if (paused) return;
    seconds++;
    switchboard.tick();
    changed.notify();
  }, 1000).unref();

  // The next process resets each connection by a packet. A transport reset is not enough: it misses
  // one whose answer the guest has yet to read, and QEMU keeps the event queue to itself.
  let running: Device | undefined;
  const hasEvents = (): boolean => running?.isQueueEnabled(Queue.Event) ?? false;
  switchboard.onOpening = () => {
    if (running) void context?.checkpoint();
  };

  /** The host's sockets did not outlive the last process, or come with the snapshot. */
  const resetTransport = async (device: Device): Promise<void> => {
    const deadline = seconds + RESET_SECONDS;
    let done = !hasEvents();
    const onSent = (): void => {
      resetSent = true;
      counters.transport_resets++;
    };
    void sendTransportReset(device.takeStream(Queue.Event), onSent).finally(() => {
      done = true;
      changed.notify();
    });
    await changed.until(() => done || seconds > deadline, device.signal);
  };
  const receive = async (device: Device): Promise<void> => {
    if (device.cause !== 'driver' && !resetSent) await resetTransport(device);
    await outbox.run(device.takeStream('receive'), device.signal);
  };

  return {
    type: DeviceType.Vsock,
    features: Feature.Stream,
    queues: QUEUES,
    config: new ConfigSpace(Config, { guestCid: cid }),
    counters: () => ({ ...counters, open_connections: switchboard.size }),
    trace: decodePacket,
    access: { connect: socket === undefined ? [] : [`${socket}_*`] },
    handover: { release: () => door?.shut(), acquire: () => door?.open() },
    connect,
    listen,
    async run(device) {
      running = device;
      await Promise.all([receive(device), transmit(device, switchboard)]);
    },
    pause: () => void (paused = true),
    resume: () => void (paused = false),
    reset() {
      paused = resetSent = false;
      running = undefined;
      switchboard.reset();
    },
    state: {
      save: (): SavedState => ({
        nextPort: switchboard.nextPort,
        connections: switchboard.portsInUse.slice(0, MAX_SAVED),
      }),
      restore(saved) {
        const { nextPort, connections } = checkState(saved);
        switchboard.nextPort = nextPort;
        for (const ports of connections) switchboard.disown(ports);
      },
    },
    async close() {
      clearInterval(clock);
      door?.[Symbol.dispose]();
      await switchboard.close(CLOSE_GRACE_MS);
    },
  };
}
