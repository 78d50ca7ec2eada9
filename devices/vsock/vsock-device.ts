import { Condition, ConfigSpace, type Device, type DeviceSpec, DeviceType } from 'belltrap';
import { type DeviceContext, UsageError } from 'belltrap';
import { FrontDoor } from './front-door.js';
import { LocalHost } from './local-host.js';
import { Config, Feature, MAX_CID, MIN_CID, Queue } from './protocol.js';
import { FIRST_PORT, LAST_PORT, type Switchboard } from './switchboard.js';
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
async function transmit(device: Device, switchboard: Switchboard): Promise<void> {
  const { outbox } = switchboard;
  for await (const desc of device.takeStream('transmit')) {
    switchboard.transmit(desc);
    desc[Symbol.dispose]();
    if (outbox.congested) await outbox.relieved(device.signal);
  }
}

/**
 * A virtio socket device, for a definition to return. It is its own `VsockHost` too:
 * `vsock.listen(7, (stream) => stream.pipe(stream))`. With a `socket`, pass the context too, so
 * that it goes on listening while the process is replaced.
 */
export function vsockDevice(
  { cid = MIN_CID, socket }: VsockOptions = {},
  context?: Pick<DeviceContext, 'keep' | 'standby'>,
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

  /** The host's sockets did not outlive the last process, or come with the snapshot. */
  const resetTransport = async (device: Device): Promise<void> => {
    const deadline = seconds + RESET_SECONDS;
    // A front end that keeps the event queue to itself, as QEMU does, sends the event as well.
    let done = !device.configuredQueues().includes(Queue.Event);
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
      await Promise.all([receive(device), transmit(device, switchboard)]);
    },
    pause: () => void (paused = true),
    resume: () => void (paused = false),
    reset() {
      paused = resetSent = false;
      switchboard.reset();
    },
    state: {
      save: () => ({ nextPort: switchboard.nextPort }),
      restore(saved) {
        const { nextPort: port } = Object(saved) as { nextPort?: number };
        if (!Number.isInteger(port) || port! < FIRST_PORT || port! > LAST_PORT) {
          throw new Error(`${String(port)} is not one of the host's ports`);
        }
        switchboard.nextPort = port!;
      },
    },
    async close() {
      clearInterval(clock);
      door?.[Symbol.dispose]();
      await switchboard.close(CLOSE_GRACE_MS);
    },
  };
}
