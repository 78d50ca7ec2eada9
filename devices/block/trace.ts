import { field, type TraceDecoder } from 'belltrap';
import { Extent, offsetOf, RequestHeader, RequestType, SECTOR_SIZE } from './protocol.js';

const RESULTS = ['ok', 'I/O error', 'unsupported'];

/** Gives lines such as `read sector 2048 +8 → ok`. */
export const decodeRequest: TraceDecoder = ({ readable, writable }) => {
  const { type, sector } = readable.read(RequestHeader);
  const span = (start: typeof sector, sectors: number): string =>
    `sector ${offsetOf(start) / SECTOR_SIZE} +${sectors}`;
  const payload = readable.length - RequestHeader.size;
  const extents = (): string => {
    const first = readable.read(Extent, RequestHeader.size);
    const more = payload / Extent.size - 1;
    return span(first.sector, first.sectors) + (more > 0 ? ` and ${more} more` : '');
  };
  const words: Record<number, (() => string) | undefined> = {
    [RequestType.In]: () => `read ${span(sector, (writable.length - 1) / SECTOR_SIZE)}`,
    [RequestType.Out]: () => `write ${span(sector, payload / SECTOR_SIZE)}`,
    [RequestType.Flush]: () => 'flush',
    [RequestType.GetId]: () => 'get-id',
    [RequestType.Discard]: () => `discard ${extents()}`,
    [RequestType.WriteZeroes]: () => `write-zeroes ${extents()}`,
  };
  return { what: words[type]?.() ?? `type ${type}`, result: RESULTS[writable.read(field.u8, -1)] };
};
