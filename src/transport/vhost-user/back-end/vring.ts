import type { InflightLog } from '../../../queue/inflight-log.js';
import type { QueueConfig } from '../../../queue/queue-state.js';
import { EventFd } from '../../../sys/event-fd.js';
import { duplicate } from '../../../sys/fd.js';
import { InterruptLine } from '../../../sys/interrupts/interrupt-line.js';
import { VhostUserError } from '../protocol.js';

/** How often a ring that has no kick descriptor is looked at. */
const POLL_MS = 1;

/** Guest-physical. */
export type RingPlaces = Pick<QueueConfig, 'descriptorTable' | 'availableRing' | 'usedRing'>;

/** What the front end has set for one ring. It keeps copies of the descriptors that it is given. */
export class Vring implements Disposable {
  size: number | undefined;
  places: RingPlaces | undefined;
  base = 0;
  enabled = false;
  started = false;
  /** Where writes to the used ring are to be logged, if the front end said. */
  logAddress: number | undefined;
  /** The ring's settings when it last stopped, with the index to resume from. */
  stoppedAt: QueueConfig | undefined;
  /** In use at a stop if the device kept chains that could not be put back in the ring. */
  log: InflightLog | undefined;
  call: EventFd | undefined;
  error: EventFd | undefined;
  private kick: Disposable | undefined;

  constructor(readonly index: number) {}

  get config(): QueueConfig {
    const { size, places } = this;
    if (size !== undefined && places) return { size, ...places, nextAvailable: this.base };
    const missing = size === undefined ? 'SET_VRING_NUM' : 'SET_VRING_ADDR';
    throw new VhostUserError('OUT_OF_ORDER', `ring ${this.index} has had no ${missing}`);
  }

  /** It has run, and is now set up as something other than its own continuation. */
  get isSetUpAnew(): boolean {
    return this.stoppedAt !== undefined && !isSame(this.stoppedAt, this.config);
  }

  checkStopped(): void {
    if (!this.started) return;
    const message = `ring ${this.index} is running: GET_VRING_BASE stops it`;
    throw new VhostUserError('OUT_OF_ORDER', message);
  }

  setPlaces(places: RingPlaces, logAddress: number | undefined): void {
    // A running ring is sent its addresses again when logging starts or ends.
    if (!this.places || !isSame(this.places, places)) this.checkStopped();
    this.places = places;
    this.logAddress = logAddress;
  }

  setLine(line: 'call' | 'error', fd: number | undefined): void {
    const Line = line === 'call' ? InterruptLine : EventFd;
    const next = fd === undefined ? undefined : new Line(duplicate(fd));
    this[line]?.[Symbol.dispose]();
    this[line] = next;
  }

  /** With no descriptor, the ring is polled. */
  listen(fd: number | undefined, onKick: () => void): void {
    const next = fd === undefined ? poll(onKick) : watch(fd, onKick);
    this.stopListening();
    this.kick = next;
  }

  stopListening(): void {
    this.kick?.[Symbol.dispose]();
    this.kick = undefined;
  }

  [Symbol.dispose](): void {
    this.stopListening();
    this.setLine('call', undefined);
    this.setLine('error', undefined);
  }
}

function isSame<Values extends object>(a: Values, b: Values): boolean {
  return (Object.keys(a) as (keyof Values)[]).every((key) => a[key] === b[key]);
}

function poll(onKick: () => void): Disposable {
  const timer = setInterval(onKick, POLL_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

function watch(fd: number, onKick: () => void): Disposable {
  const bell = new EventFd(duplicate(fd));
  try {
    bell.listen(onKick);
    return bell;
  } catch (error) {
    bell[Symbol.dispose]();
    throw error;
  }
}
