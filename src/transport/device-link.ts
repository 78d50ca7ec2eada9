import type { DeviceDescription, DeviceEvent, SavedDevice } from '../device/device-types.js';
import type { RegionConfig } from '../memory/memory-region.js';
import type { QueueConfig } from '../queue/queue-state.js';

/** Guest memory that another process can map. */
export type SharedRegion = RegionConfig & { readonly fd: number };

/** A queue that the driver enabled, and the two eventfds that join it to the guest. */
export interface LinkedQueue extends QueueConfig {
  readonly index: number;
  /** Signalled when the guest rings the queue's bell. */
  readonly bellFd: number;
  /** The device signals it to interrupt the guest. */
  readonly interruptFd: number;
}

/** What a device needs once the driver is ready. Descriptors stay open until the next `reset`. */
export interface Activation {
  readonly features: bigint;
  readonly regions: readonly SharedRegion[];
  /** The guest address of queue 0's bell; each queue's is four bytes after the one before. */
  readonly trapAddress: number;
  readonly queues: readonly LinkedQueue[];
  /**
   * A zeroed memory file of `inflightSize` bytes. Passing the same one to another process, with
   * the same queues, makes that process carry on where this one stopped.
   */
  readonly inflightFd?: number;
  /** Carry on from `saveState`. The device starts paused. */
  readonly saved?: SavedDevice | undefined;
  /** Start paused, as is the default with `saved`. */
  readonly paused?: boolean;
}

export type LinkEvent =
  | DeviceEvent
  /** The process or the connection is gone, and the link is of no further use. */
  | { readonly type: 'disconnected'; readonly reason: string }
  /** A new process has taken over the device. */
  | { readonly type: 'restarted'; readonly reason: string };

/**
 * A device in another process, as a monitor sees it, whatever the transport. No request passes
 * through here. Every call has a deadline, so a device cannot hold up its caller for ever.
 */
export interface DeviceLink extends AsyncDisposable {
  readonly description: DeviceDescription;
  /** The device's process, if we started it. */
  readonly pid: number | undefined;
  /** Where that process serves gRPC, as `unix:PATH`. */
  readonly address?: string;
  activate(activation: Activation): Promise<void>;
  /** Undoes `activate`, if it was called. Afterwards the device does not touch guest memory. */
  reset(): Promise<void>;
  readConfig(offset: number, length: number): Promise<Uint8Array>;
  writeConfig(offset: number, data: Uint8Array): Promise<void>;
  /** Gives an active device the whole new list of regions. */
  updateMemory(regions: readonly SharedRegion[]): Promise<void>;
  /** Finishes the requests in flight and takes no more. */
  pause(): Promise<void>;
  resume(): Promise<void>;
  /** Of a device that is paused or not active. */
  saveState(): Promise<SavedDevice>;
  /** For a device that was saved while not active; an active one goes through `activate`. */
  restoreState(saved: SavedDevice): Promise<void>;
  /** Logs the pages that the device writes, a bit each, in a memory file; or stops doing so. */
  setDirtyLog(log: { readonly fd: number; readonly size: number } | undefined): Promise<void>;
  /**
   * Of a device that is paused or not active: lets go of what only one process may hold, such as a
   * disk's lock. With `durable`, what was written reaches the storage first.
   */
  release?(durable?: boolean): Promise<void>;
  /** Takes that back, or takes it over. */
  acquire?(): Promise<void>;
  /** Of a supervised device: moves it, while it runs, to a new process of this or another module. */
  replace?(nameOrModule?: string): Promise<void>;
  /** Of a supervised device: the descriptors that outlive its processes, by name. */
  readonly kept?: ReadonlyMap<string, number>;
  /** Those of them that came from another monitor are this one's now. */
  own?(): void;
  /**
   * Disposes of a released device without letting it touch guest memory again. With `leaveFiles`,
   * another monitor has taken over its listening sockets.
   */
  abandon?(options: { leaveFiles: boolean }): Promise<void>;
  counters(): Promise<Record<string, number>>;
  /** Runs one of the device's own commands, such as a disk's `resize`. Values are JSON. */
  command(name: string, argument?: unknown): Promise<unknown>;
  onEvent(listener: (event: LinkEvent) => void): Disposable;
}
