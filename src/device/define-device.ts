import type { ServiceDefinition, UntypedServiceImplementation } from '@grpc/grpc-js';
import type { Logger } from '../base/log.js';
import type { DeviceAccess } from './access.js';
import type { ConfigBytes } from './config-space.js';
import type { Device } from './device.js';
import type { QueueSpec } from './device-types.js';
import type { OptionSchema, OptionValues } from './option-values.js';
import type { TraceDecoder } from './traced-request.js';

/** A queue's name, or its name and more. The largest size is 256 unless given. */
export type QueueDeclaration = string | (Partial<QueueSpec> & { readonly name: string });

/** A device's own state, for snapshots, live replacement and checkpoints. */
export interface DeviceState {
  /** Called while no request is in flight, and by `checkpoint`. Gives a value that JSON can hold. */
  save(): unknown;
  /** Called before `run`, with what `save` gave. Check it, and throw if it does not fit. */
  restore(saved: unknown): void | Promise<void>;
}

/** Passes what only one process may hold, such as a lock, from one to the next. */
export interface DeviceHandover {
  /**
   * Called while no request is in flight: write out what is only in memory, and let go. With
   * `durable`, the next holder may be on another host. Until `acquire`, even `close` must not write.
   * After a live replacement this was the last call: the process is killed, and not closed.
   */
  release(durable: boolean): void | Promise<void>;
  /** Takes hold, or throws, and drops what was cached. It comes before `state.restore`. */
  acquire(): void | Promise<void>;
}

/** A device whose resources are open. */
export interface DeviceSpec {
  /** A `DeviceType`. */
  readonly type: number;
  readonly queues: readonly QueueDeclaration[];
  /** The device's own feature bits. The runtime adds those of the rings. */
  readonly features?: bigint;
  /** A `ConfigSpace`. */
  readonly config?: ConfigBytes;
  /**
   * The queues share nothing in memory, so `--threads` may make an instance of the device in each
   * thread and start only some of the queues in each. `DeviceContext.thread` tells them apart.
   */
  readonly independentQueues?: boolean;
  /** Facts for people, such as the path of a pty. */
  readonly info?: Readonly<Record<string, string>>;
  /** Read whenever someone asks for the device's counters. */
  readonly counters?: Readonly<Record<string, number>> | (() => Record<string, number>);
  /** What the device needs once it is confined, which is as soon as this is returned. */
  readonly access?: DeviceAccess;
  /** Puts the device's requests into words, for `belltrap trace`. */
  readonly trace?: TraceDecoder;
  readonly state?: DeviceState;
  readonly handover?: DeviceHandover;
  /** What an orchestrator can ask of the device by name. Arguments and results are JSON values. */
  readonly commands?: Readonly<Record<string, (argument: unknown) => unknown>>;
  /** gRPC services to serve beside `VirtioDevice`. */
  readonly services?: readonly {
    readonly definition: ServiceDefinition;
    readonly implementation: UntypedServiceImplementation;
  }[];
  /**
   * Serves the queues, from the driver's readiness to its reset. If a `ChainError` escapes, that
   * request fails and `run` is called again; any other error stops the device until it is reset.
   */
  run(device: Device): void | Promise<void>;
  /** Called after a reset, once `run` has ended: forget all that the driver set. */
  reset?(): void | Promise<void>;
  /** Called once the requests in flight have finished. */
  pause?(): void | Promise<void>;
  resume?(): void | Promise<void>;
  /** Called last: flush, and release what was opened. */
  close?(): void | Promise<void>;
}

/** What the runtime gives a definition, besides its options. */
export interface DeviceContext {
  /** Writes lines that start with the device's name. */
  readonly log: Pick<Logger, 'error' | 'warn' | 'warnOnce' | 'notice' | 'info' | 'debug'>;
  /** 0, but for further instances of a device with `independentQueues`. The first opens first. */
  readonly thread: number;
  /** Another process may still be serving the device: take no lock until `handover.acquire`. */
  readonly standby: boolean;
  /**
   * Gives the descriptor that an earlier process of this device kept under `name`, or else the one
   * that `open` gives. Call it before the definition returns, and close the result as usual. If it
   * is a listening socket, its file is removed for you when the device is gone for good.
   */
  readonly keep: (name: string, open: () => number) => number;
  /**
   * Saves `state` where it outlives this process, to be restored after a crash. Await it before
   * completing a request that changed the state. After the first call, a reset renews it too.
   */
  readonly checkpoint: () => Promise<void>;
}

/** Opens a device's files and sockets, and describes the device. */
export type DeviceFactory<Schema extends OptionSchema> = (
  options: OptionValues<Schema>,
  context: DeviceContext,
) => DeviceSpec | Promise<DeviceSpec>;

/** What `belltrap device --help` shows of a definition. */
export interface DeviceManifest<Schema extends OptionSchema> {
  readonly description?: string;
  readonly options?: Schema;
  /** Flags for a typical use, such as `--path disk.img`. */
  readonly example?: string;
  /** The environment variables that the device reads. It is given no others that could be secret. */
  readonly env?: readonly string[];
}

/** A device that can be run under any transport. It is a device module's default export. */
export interface DeviceDefinition<
  Schema extends OptionSchema = OptionSchema,
> extends DeviceManifest<Schema> {
  readonly options: Schema;
  create(options: OptionValues<Schema>, context: DeviceContext): DeviceSpec | Promise<DeviceSpec>;
}

/** Defines a device that has no options. */
export function defineDevice(create: DeviceFactory<OptionSchema>): DeviceDefinition;
/** Defines a device. `create` is given its options, checked and typed. */
export function defineDevice<Schema extends OptionSchema>(
  manifest: DeviceManifest<Schema>,
  create: DeviceFactory<Schema>,
): DeviceDefinition<Schema>;
export function defineDevice(
  first: DeviceManifest<OptionSchema> | DeviceFactory<OptionSchema>,
  create?: DeviceFactory<OptionSchema>,
): DeviceDefinition {
  if (typeof first === 'function') return { options: {}, create: first };
  return { ...first, options: first.options ?? {}, create: create! };
}
