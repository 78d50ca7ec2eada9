import { ConfigSpace, type Device, RingFeature, type TapOffloads } from 'belltrap';
import type { NetBackend } from './backend.js';
import type { Change, ControlContext } from './control.js';
import { newCounters } from './counters.js';
import { receiveOffloads, transmitOffloads } from './offloads.js';
import { Config, Feature, FRAME_OVERHEAD, Header, MAX_FRAME, Status } from './protocol.js';
import { type ReceiveFilter, receiveFilter } from './receive-filter.js';
import { initialSettings } from './settings.js';

/** The state that a card's queues share, and that its far side is kept in step with. */
export class Card implements ControlContext {
  readonly config: ConfigSpace<typeof Config.fields>;
  readonly counters = newCounters();
  settings = initialSettings();
  features = 0n;
  /** False while an orchestrator has pulled the cable. */
  plugged = true;

  // These follow from the above, and are kept for the queues to read at each frame.
  linkUp = true;
  merges = false;
  headerSize = Header.size;
  /** The longest frame for the guest, unless it is still to be cut into segments. */
  maxPlainFrame = MAX_FRAME;
  receiveOffloads: TapOffloads = {};
  transmitOffloads: TapOffloads = {};
  filter: ReceiveFilter | undefined = undefined;

  private device: Device | undefined;
  private carrier = true;
  private announcing = false;

  constructor(
    readonly backend: NetBackend,
    public mac: Buffer,
    readonly maxPairs: number,
    private readonly mtu: number | undefined,
  ) {
    this.config = new ConfigSpace(Config, { mac, status: Status.LinkUp, maxPairs, mtu });
    backend.watchLink?.((up) => {
      this.carrier = up;
      this.showStatus();
    });
    this.refresh();
  }

  /** How many pairs come before the control queue. */
  get pairs(): number {
    return this.has(Feature.MultiQueue) ? this.maxPairs : 1;
  }

  /** The driver is ready. */
  attach(device: Device): void {
    this.device = device;
    this.features = device.features;
    device.onQueueChange(() => this.steer());
    this.refresh();
  }

  reset(): void {
    this.device = undefined;
    this.features = 0n;
    this.settings = initialSettings();
    this.announcing = false;
    this.refresh();
  }

  apply({ announced, ...change }: Change): void {
    if (announced) this.announcing = false;
    this.settings = { ...this.settings, ...change };
    this.refresh();
  }

  /** Asks the guest to look at the link afresh, and to tell the network where it is now. */
  announce(): void {
    this.announcing = this.has(Feature.Announce | Feature.ControlQueue);
    this.showStatus();
    if (!this.announcing && this.has(Feature.Status)) this.device?.notify.signalConfig();
  }

  /** Brings all that follows from the settings up to date. */
  refresh(): void {
    const { features, settings, mac, mtu } = this;
    this.merges = this.has(Feature.MergeBuffers);
    // Only a legacy driver that does not merge has the header without its last field.
    const long = this.merges || this.has(RingFeature.Version1);
    this.headerSize = long ? Header.size : Header.offsets.buffers;
    this.maxPlainFrame = mtu && this.has(Feature.Mtu) ? mtu + FRAME_OVERHEAD : MAX_FRAME;
    this.receiveOffloads = receiveOffloads(features & BigInt(settings.offloads ?? -1));
    this.transmitOffloads = transmitOffloads(features);
    this.filter = receiveFilter(settings, mac.toString('hex'), this.has(Feature.ControlVlan));
    this.config.update({ mac }, { silent: true });
    this.showStatus();
    // Until the driver is ready, the far side may be in the hands of another process.
    if (!this.device) return;
    this.backend.setOffloads?.(this.receiveOffloads);
    this.steer();
  }

  private has(bits: bigint): boolean {
    return (this.features & bits) === bits;
  }

  /** A front end that keeps the control queue to itself, as QEMU does, enables queues instead. */
  private steer(): void {
    const { backend, device } = this;
    const pairs = this.has(Feature.ControlQueue) ? this.settings.pairs : this.maxPairs;
    for (let port = 1; port < backend.ports.length; port++) {
      backend.setReceiving?.(port, port < pairs && device?.isQueueEnabled(2 * port) === true);
    }
  }

  private showStatus(): void {
    this.linkUp = this.carrier && this.plugged;
    const status = (this.linkUp ? Status.LinkUp : 0) | (this.announcing ? Status.Announce : 0);
    this.config.update({ status }, { silent: !this.has(Feature.Status) });
  }
}
