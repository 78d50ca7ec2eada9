import type { Field } from '../base/field.js';
import type { DeviceRange } from '../memory/device-range.js';
import { copyFromRanges, sliceRanges, totalLength } from '../memory/ranges.js';

/** The readable or the writable part of a traced request. Nothing is copied until it is asked for. */
export class TracedBytes {
  readonly length: number;

  /** @internal */
  constructor(private readonly ranges: readonly DeviceRange[]) {
    this.length = totalLength(ranges);
  }

  /** A copy of the bytes from `start` up to `end`, or as many of them as there are. */
  slice(start: number, end: number): Buffer {
    return copyFromRanges(sliceRanges(this.ranges, start, end));
  }

  /** Decodes a `struct` or a `field`. A negative offset counts from the end. Throws if it is not there. */
  read<Value>(layout: Field<Value, never>, offset = 0): Value {
    const start = offset < 0 ? this.length + offset : offset;
    if (start < 0 || start + layout.size > this.length) throw new RangeError('too short');
    return layout.read(this.slice(start, start + layout.size), 0);
  }
}

/** A request that the device has just finished. */
export interface TracedRequest {
  readonly queue: number;
  readonly readable: TracedBytes;
  readonly writable: TracedBytes;
  /** The count that the driver is given. */
  readonly written: number;
}

/** A request in words, shown as `what → result`. */
export interface DecodedRequest {
  readonly what: string;
  readonly result?: string;
  /** An Ethernet frame, for a packet capture. */
  readonly frame?: Uint8Array;
}

/** Puts requests into words for `belltrap trace`. With nothing, or an error, only sizes are shown. */
export type TraceDecoder = (request: TracedRequest) => DecodedRequest | undefined;
