import { Condition, type DeviceContext, type HostChannel, HostTap } from 'belltrap';
import type { NetBackend, NetPort } from './backend.js';

/** A TAP as a card's far side. It takes over the TAP. */
export function tapBackend(tap: HostTap, log?: DeviceContext['log']): NetBackend {
  let gone = false;
  let setLinkUp: ((up: boolean) => void) | undefined;
  /** Only a TAP that has been deleted fails these calls. The card lives on, with no link. */
  const guarded = <T>(call: () => T): T | undefined => {
    try {
      return gone ? undefined : call();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).errno === undefined) throw error;
      gone = true;
      log?.warn(`the link is down, as ${tap.name} has gone (${(error as Error).message})`);
      setLinkUp?.(false);
      return undefined;
    }
  };
  const portOf = (queue: HostChannel): NetPort => ({
    receive: (ranges) => guarded(() => queue.read(ranges)),
    send: (ranges) => queue.write(ranges) !== undefined,
    readable: (signal) =>
      gone ? new Condition().until(() => false, signal) : queue.readable(signal),
    writable: (signal) => queue.writable(signal),
  });
  return {
    ports: tap.queues.map(portOf),
    hasHeader: tap.hasHeader,
    mtu: tap.mtu,
    access: HostTap.access,
    info: { tap: tap.name },
    watchLink: (setUp) => (setLinkUp = setUp),
    setOffloads: (offloads) => guarded(() => tap.setOffloads(offloads)),
    setReceiving: (port, receiving) => guarded(() => tap.setReceiving(port, receiving)),
    close: () => tap[Symbol.dispose](),
  };
}
