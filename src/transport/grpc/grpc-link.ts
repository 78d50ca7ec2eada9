import { messageOf } from '../../base/errors.js';
import { Listeners } from '../../base/listeners.js';
import type { DeviceDescription, SavedDevice } from '../../device/device-types.js';
import type * as pb from '../../generated/virtio_device.js';
import type {
  Activation,
  DeviceLink,
  LinkedQueue,
  LinkEvent,
  SharedRegion,
} from '../device-link.js';
import { FdParcel } from './fd-channel.js';
import * as messages from './messages.js';
import { RpcChannel, type RpcClient, type RpcStream } from './rpc-channel.js';
import { RpcError } from './rpc-error.js';

/** The typed client of the `VirtioDevice` service. */
export type VirtioDeviceClient = RpcClient<pb.VirtioDevice>;

function encodeRegions(regions: readonly SharedRegion[], parcel: FdParcel): pb.MemoryRegion[] {
  return regions.map(({ guestAddress, size, fd, fileOffset = 0 }) => ({
    guestAddress: BigInt(guestAddress),
    size: BigInt(size),
    file: { fdName: parcel.name(fd) },
    fileOffset: BigInt(fileOffset),
  }));
}

/** A device that is reached through its `VirtioDevice` service. */
export class GrpcLink implements DeviceLink {
  readonly description: DeviceDescription;
  readonly pid: number;
  private readonly listeners = new Listeners<LinkEvent>();
  private readonly interrupts = new Listeners<number>();
  private closing: Promise<void> | undefined;

  private constructor(
    readonly path: string,
    readonly channel: RpcChannel,
    readonly client: VirtioDeviceClient,
    private readonly events: RpcStream<pb.Event>,
    { type, features, queues, config, info, pid }: pb.DescribeResponse,
    private readonly onDispose: (() => Promise<void>) | undefined,
  ) {
    this.description = { type, features, queues, configSize: config.length, info };
    this.pid = pid;
    void this.follow();
  }

  /** `onDispose` runs last when the link is disposed: it is for stopping the device's process. */
  static async connect(path: string, onDispose?: () => Promise<void>): Promise<GrpcLink> {
    const channel = new RpcChannel(path);
    const client = channel.client(messages.virtioDevice);
    const events = client.events();
    try {
      const [described] = await Promise.all([client.describe(), events.opened]);
      return new GrpcLink(path, channel, client, events, described, onDispose);
    } catch (cause) {
      events[Symbol.dispose]();
      channel[Symbol.dispose]();
      throw new RpcError('UNAVAILABLE', `no device answers at ${path}: is it running?`, { cause });
    }
  }

  get address(): string {
    return `unix:${this.path}`;
  }

  async activate(activation: Activation): Promise<void> {
    const { features, saved, paused = saved !== undefined } = activation;
    await this.stage(activation);
    await this.orReset(async () => {
      if (saved) await this.restoreState(saved);
      await this.client.ready({ features, paused });
    });
  }

  /** The part of `activate` that a device can do while another process still serves its queues. */
  async stage({ regions, trapAddress, queues, inflightFd }: Activation): Promise<void> {
    const { client } = this;
    const start = await this.withFds((parcel) => ({
      regions: encodeRegions(regions, parcel),
      trapAddress: BigInt(trapAddress),
      inflight: inflightFd === undefined ? undefined : { fdName: parcel.name(inflightFd) },
      queues: queues.map(({ index, bellFd, interruptFd }) => ({
        index,
        bellFdName: parcel.name(bellFd),
        interruptFdName: parcel.name(interruptFd),
      })),
    }));
    await client.start(start);
    const configure = (queue: LinkedQueue): Promise<unknown> =>
      client.configureQueue({ index: queue.index, config: messages.encodeQueueConfig(queue) });
    await this.orReset(() => Promise.all(queues.map(configure)));
  }

  async reset(): Promise<void> {
    await this.client.reset();
  }

  async readConfig(offset: number, length: number): Promise<Uint8Array> {
    return (await this.client.readConfig({ offset, length })).data;
  }

  async writeConfig(offset: number, data: Uint8Array): Promise<void> {
    await this.client.writeConfig({ offset, data });
  }

  async updateMemory(regions: readonly SharedRegion[]): Promise<void> {
    const request = await this.withFds((parcel) => ({ regions: encodeRegions(regions, parcel) }));
    await this.client.updateMemory(request);
  }

  async pause(): Promise<void> {
    await this.client.pause();
  }

  async resume(): Promise<void> {
    await this.client.resume();
  }

  async saveState(): Promise<SavedDevice> {
    return messages.decodeSaved((await this.client.saveState()).state);
  }

  async restoreState(saved: SavedDevice): Promise<void> {
    await this.client.restoreState({ state: messages.encodeSaved(saved) });
  }

  async setDirtyLog(
    log: { readonly fd: number; readonly size: number } | undefined,
  ): Promise<void> {
    const request = await this.withFds(
      (parcel) => log && { file: { fdName: parcel.name(log.fd) }, size: BigInt(log.size) },
    );
    await this.client.setDirtyLog(request);
  }

  async release(durable = false): Promise<void> {
    await this.client.release({ durable });
  }

  async acquire(): Promise<void> {
    await this.client.acquire();
  }

  async counters(): Promise<Record<string, number>> {
    const { counters } = await this.client.counters();
    return Object.fromEntries(Object.entries(counters).map(([name, n]) => [name, Number(n)]));
  }

  async command(name: string, argument?: unknown): Promise<unknown> {
    const { result } = await this.client.command({ name, argument: messages.encodeJson(argument) });
    return messages.decodeJson(result);
  }

  onEvent(listener: (event: LinkEvent) => void): Disposable {
    return this.listeners.add(listener);
  }

  /** For queues that were started with no interrupt eventfd. */
  onInterrupt(listener: (queue: number) => void): Disposable {
    return this.interrupts.add(listener);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return (this.closing ??= this.close());
  }

  private async close(): Promise<void> {
    this.events[Symbol.dispose]();
    this.channel[Symbol.dispose]();
    await this.onDispose?.();
  }

  private async orReset(work: () => Promise<unknown>): Promise<void> {
    try {
      await work();
    } catch (error) {
      await this.client.reset().catch(() => undefined);
      throw error;
    }
  }

  /** Sends ahead the descriptors that a request names. */
  private async withFds<Request>(make: (parcel: FdParcel) => Request): Promise<Request> {
    const parcel = new FdParcel();
    const request = make(parcel);
    await parcel.send(this.path);
    return request;
  }

  private async follow(): Promise<void> {
    let reason = 'the device has stopped';
    try {
      for await (const message of this.events) {
        const event = messages.decodeEvent(message);
        if (event) this.listeners.emit(event);
        else if (message.interrupt) this.interrupts.emit(message.interrupt.queue);
      }
    } catch (error) {
      reason = `the connection to the device was lost: ${messageOf(error)}`;
    }
    if (!this.closing) this.listeners.emit({ type: 'disconnected', reason });
  }
}
