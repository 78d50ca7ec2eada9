import type { DeviceAccess, DeviceRange, DeviceSpec, TapOffloads } from 'belltrap';

/** One way in and out of a network. Each call moves one whole frame, and none blocks. */
export interface NetPort {
  /** Puts the next frame in the ranges and gives its length, or gives nothing if none waits. */
  receive(ranges: readonly DeviceRange[]): number | undefined;
  /** Sends a frame, or gives false if there is no room yet. Throwing loses that frame alone. */
  send(ranges: readonly DeviceRange[]): boolean;
  /** Resolves when `receive` is worth trying again, or when `signal` aborts. */
  readable(signal: AbortSignal): Promise<unknown>;
  /** Resolves when `send` is worth trying again, or when `signal` aborts. */
  writable(signal: AbortSignal): Promise<unknown>;
}

/** The far side of a network card. `frameBackend` makes one from a few lines. */
export interface NetBackend {
  /** One for each queue pair, or only one. */
  readonly ports: readonly NetPort[];
  /** Its frames come after virtio-net's header of 12 bytes, so it can have offloads. */
  readonly hasHeader?: boolean;
  readonly mtu?: number;
  /** Facts for people. */
  readonly info?: Readonly<Record<string, string>>;
  readonly access?: DeviceAccess;
  readonly handover?: DeviceSpec['handover'];
  /** Called once, with the function that sets the link's status. The link starts up. */
  watchLink?(setUp: (up: boolean) => void): void;
  /** Says what may be left undone in frames for the guest. */
  setOffloads?(offloads: TapOffloads): void;
  /** Says whether the guest is reading a port, other than the first. */
  setReceiving?(port: number, receiving: boolean): void;
  close?(): unknown;
}
