// The forms in which `belltrap trace` writes requests.
import { field } from '../../base/field.js';
import { printable } from '../../base/log.js';
import { struct } from '../../base/struct.js';
import type { TraceResponseRequest as Request } from '../../generated/virtio_device.js';
import { formatMicros } from '../units.js';

export interface TraceFormat {
  readonly start?: string | Uint8Array;
  request(request: Request): string | Uint8Array;
  dropped?(count: number): string;
  readonly end?: string;
}

/** What a format may need to know of the device. */
export interface Traced {
  readonly name: string;
  readonly pid: number;
  readonly queues: readonly string[];
}

/** JSON leaves some control characters as they are, and a terminal would obey them. */
function toJson(value: unknown): string {
  const escape = (c: string): string => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value).replace(/[\x7f-\x9f\p{Bidi_Control}]/gu, escape);
}

function text({ queues }: Traced): TraceFormat {
  const width = Math.max(...queues.map((name) => name.length));
  return {
    request({ timeUs, queue, what, result, latencyUs }) {
      const time = new Date(Number(timeUs / 1000n)).toTimeString().slice(0, 8);
      const micros = String(timeUs % 1_000_000n).padStart(6, '0');
      const where = queues.length > 1 ? ` ${(queues[queue] ?? '').padEnd(width)}` : '';
      const outcome = `${result && ` → ${result}`}, ${formatMicros(latencyUs)}`;
      return `${printable(`${time}.${micros}${where} ${what}${outcome}`)}\n`;
    },
    dropped: (count) => `… ${count} not shown\n`,
  };
}

function json({ queues }: Traced): TraceFormat {
  return {
    request: (request) =>
      `${toJson({
        time_us: Number(request.timeUs),
        queue: queues[request.queue],
        what: request.what,
        result: request.result,
        latency_us: request.latencyUs,
        readable_bytes: request.readableBytes,
        written_bytes: request.writtenBytes,
      })}\n`,
    dropped: (count) => `${toJson({ dropped: count })}\n`,
  };
}

/** The Trace Event format. Requests overlap, so each is a pair of asynchronous events. */
function perfetto({ name, pid, queues }: Traced): TraceFormat {
  const line = (event: object): string => `,\n${toJson({ pid, ...event })}`;
  let id = 0;
  let latest = 0;
  return {
    start: `[${toJson({ ph: 'M', pid, name: 'process_name', args: { name } })}`,
    request({ timeUs, latencyUs, queue, what, result }) {
      const span = { name: what.split(' ', 1)[0], cat: queues[queue], id: ++id };
      latest = Number(timeUs);
      const begin = { ...span, ph: 'b', ts: latest - latencyUs, args: { what, result } };
      return line(begin) + line({ ...span, ph: 'e', ts: latest });
    },
    dropped: (count) => line({ ph: 'i', s: 'p', name: `${count} dropped`, ts: latest }),
    end: ']\n',
  };
}

const { u16, u32 } = field;
const PcapHeader = struct({
  magic: u32,
  major: u16,
  minor: u16,
  reserved: field.pad(8),
  snapLength: u32,
  linkType: u32,
});
const PcapRecord = struct({ seconds: u32, micros: u32, captured: u32, length: u32 });
const LINKTYPE_ETHERNET = 1;

function pcap(): TraceFormat {
  const header = { magic: 0xa1b2c3d4, major: 2, minor: 4, snapLength: 2 ** 18 };
  return {
    start: PcapHeader.encode({ ...header, linkType: LINKTYPE_ETHERNET }),
    request({ timeUs, frame }) {
      if (frame.length === 0) return frame;
      const time = { seconds: Number(timeUs / 1_000_000n), micros: Number(timeUs % 1_000_000n) };
      const { length } = frame;
      return Buffer.concat([PcapRecord.encode({ ...time, captured: length, length }), frame]);
    },
  };
}

export const FORMATS = { text, json, perfetto, pcap };
