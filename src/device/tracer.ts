import { performance } from 'node:perf_hooks';
import type { DescChain } from '../queue/desc-chain.js';
import type { RequestMeter } from '../queue/request-meter.js';
import { type DecodedRequest, TracedBytes, type TraceDecoder } from './traced-request.js';

const FLUSH_MS = 50;
/** Decoding and sending one batch takes a few milliseconds: a small share of `FLUSH_MS`. */
const MAX_EVENTS = 500;
const MAX_FRAME_BYTES = 2 ** 21;
const MAX_TEXT = 512;

export interface TraceEvent extends DecodedRequest {
  /** When the request finished, in microseconds since 1970. */
  readonly timeUs: number;
  readonly latencyUs: number;
  readonly queue: number;
  readonly readableBytes: number;
  readonly writtenBytes: number;
}

/** Someone who is watching. */
export interface TraceSink {
  readonly wantsFrames: boolean;
  /** False if it is behind, and has not taken the batch. */
  send(events: readonly TraceEvent[], dropped: number): boolean;
}

/** Collects a device's requests while anyone watches. What it cannot keep up with, it only counts. */
export class Tracer {
  /** With the count of events that each has missed. */
  private readonly sinks = new Map<TraceSink, number>();
  private events: TraceEvent[] = [];
  private frameBytes = 0;
  private dropped = 0;
  private full = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly meter: RequestMeter,
    private readonly decode: TraceDecoder | undefined,
  ) {}

  watch(sink: TraceSink): Disposable {
    this.sinks.set(sink, 0);
    this.meter.setTap(this.tap);
    this.timer ??= setInterval(() => this.flush(), FLUSH_MS).unref();
    return { [Symbol.dispose]: () => this.forget(sink) };
  }

  private forget(sink: TraceSink): void {
    if (!this.sinks.delete(sink) || this.sinks.size > 0) return;
    this.meter.setTap(undefined);
    clearInterval(this.timer);
    this.timer = undefined;
    this.flush();
  }

  private readonly tap = (queue: number, chain: DescChain, latencyUs = 0): void => {
    if (this.full) {
      this.dropped++;
      return;
    }
    const { what, result = '', frame } = this.describe(queue, chain);
    this.frameBytes += frame?.length ?? 0;
    this.events.push({
      timeUs: Math.round((performance.timeOrigin + performance.now()) * 1000),
      latencyUs,
      queue,
      readableBytes: chain.readableBytes,
      writtenBytes: chain.written,
      what: what.slice(0, MAX_TEXT),
      result: result.slice(0, MAX_TEXT),
      frame,
    });
    // Not at once: a decoder must see all or none of the chains that are returned together.
    if (this.isOverBudget()) queueMicrotask(() => (this.full = this.isOverBudget()));
  };

  private isOverBudget(): boolean {
    return this.events.length >= MAX_EVENTS || this.frameBytes >= MAX_FRAME_BYTES;
  }

  private describe(queue: number, chain: DescChain): DecodedRequest {
    if (chain.error) return { what: 'malformed chain', result: chain.error.code };
    const readable = new TracedBytes(chain.ranges.slice(0, chain.readableRanges));
    const writable = new TracedBytes(chain.ranges.slice(chain.readableRanges));
    const { written } = chain;
    try {
      const decoded = this.decode?.({ queue, readable, writable, written });
      if (typeof decoded?.what === 'string') return decoded;
    } catch {
      // A request that the decoder cannot read is still worth a line.
    }
    return {
      what: `${readable.length} bytes in, room for ${writable.length}`,
      result: `${written} out`,
    };
  }

  private flush(): void {
    const { events, dropped } = this;
    [this.events, this.dropped, this.frameBytes, this.full] = [[], 0, 0, false];
    for (const [sink, missed] of this.sinks) {
      if (events.length + dropped + missed === 0) continue;
      const shown = sink.wantsFrames
        ? events
        : events.map((each) => ({ ...each, frame: undefined }));
      const sent = sink.send(shown, dropped + missed);
      this.sinks.set(sink, sent ? 0 : missed + dropped + events.length);
    }
  }
}
