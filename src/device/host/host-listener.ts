import { setTimeout as sleep } from 'node:timers/promises';
import { removeOwnFile } from '../../sys/own-files.js';
import { acceptUnix, listenUnix } from '../../sys/unix-socket.js';
import type { DeviceContext } from '../define-device.js';
import { HostChannel } from './host-channel.js';
import { HostSocket } from './host-socket.js';

const RETRY_MS = 100;

/** A listening Unix socket of mode 0600. A stale one is replaced, and its file goes with it. */
export class HostListener implements Disposable {
  private readonly channel: HostChannel;

  /** With the context's `keep`, it goes on listening while the device's process is replaced. */
  constructor(
    readonly path: string,
    private readonly keep?: DeviceContext['keep'],
  ) {
    const open = (): number => listenUnix(path);
    this.channel = new HostChannel(keep?.(`listener ${path}`, open) ?? open());
  }

  /** Accepts clients until it is disposed or `signal` aborts. Before and after, they wait. */
  async serve(onConnection: (socket: HostSocket) => void, signal?: AbortSignal): Promise<void> {
    while (await this.channel.readable(signal)) {
      let fd;
      try {
        fd = acceptUnix(this.channel.fd);
      } catch {
        // Descriptors or memory have run out. The client waits in the backlog for some to be freed.
        await sleep(RETRY_MS);
      }
      if (fd !== undefined) onConnection(new HostSocket(fd));
    }
  }

  [Symbol.dispose](): void {
    if (this.channel.closed) return;
    this.channel[Symbol.dispose]();
    if (!this.keep) removeOwnFile(this.path);
  }
}
