// `--event-monitor`: events as indented JSON, each followed by an empty line.
import type { Observable } from 'rxjs';
import { log } from '../base/log.js';
import { CharEnd, openCharEnd } from '../sys/char-end.js';
import { duplicate } from '../sys/fd.js';
import { StreamPort } from '../sys/stream-port.js';
import type { VmmEvent } from '../vmm/control/events.js';

/** A path, or a descriptor that the process was started with. */
export type Endpoint = { readonly path: string } | { readonly fd: number };

function openEnd(target: Endpoint): CharEnd {
  if ('path' in target) return openCharEnd({ mode: 'file', file: target.path });
  const output = new StreamPort(duplicate(target.fd), true);
  return new CharEnd({ start: (attach) => attach({ output }), close: () => undefined });
}

/** Never waits for its reader: one that falls far behind misses whole events. */
export class EventMonitor implements AsyncDisposable {
  private readonly end: CharEnd;
  private behind = false;

  constructor(events: Observable<VmmEvent>, target: Endpoint) {
    this.end = openEnd(target);
    events.subscribe((event) => this.write(event));
  }

  /** Empties the file and lets events out. Until then, another monitor's file is left alone. */
  start(): void {
    this.end.start();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end[Symbol.asyncDispose]();
  }

  private write(event: VmmEvent): void {
    if (this.behind) {
      log.warnOnce('events', "the event monitor's reader is behind, and misses events");
    } else if (!this.end.write(Buffer.from(`${JSON.stringify(event, null, 2)}\n\n`))) {
      this.behind = true;
      void this.end.drained().then(() => (this.behind = false));
    }
  }
}
