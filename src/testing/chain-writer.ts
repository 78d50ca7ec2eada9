// Lays a `ChainBuilder`'s chain out in guest memory.
import type { GuestMemory } from '../memory/guest-memory.js';
import type { Descriptor, DescriptorTable } from '../queue/descriptor-table.js';
import { DescriptorFlag, DescriptorLayout } from '../queue/layout.js';
import type { ChainBuilder, Corruption } from './chain-builder.js';

const { Next, Write, Indirect } = DescriptorFlag;
/** Fills writable buffers, so that bytes which the device skipped do not pass for zeros. */
const UNWRITTEN = 0xaa;
const NOWHERE = 2 ** 52;

type Entry = Omit<Descriptor, 'next'>;

export interface ChainSpace {
  readonly memory: GuestMemory;
  readonly table: DescriptorTable;
  allocate(length: number): number;
  claimDescriptors(count: number): number[];
}

/** The descriptors that spoil a chain by following its last buffer. */
function spoilers(
  how: Corruption | undefined,
  last: Entry | undefined,
  space: ChainSpace,
): Entry[] {
  const flags = (last?.flags ?? 0) & Write;
  const spare = (length: number): Omit<Entry, 'flags'> => ({
    address: space.allocate(length),
    length,
  });
  switch (how) {
    case 'bad-range':
      return [{ address: NOWHERE, length: 1, flags }];
    case 'bad-indirect':
      return [{ ...spare(DescriptorLayout.size + 1), flags: Indirect }];
    case 'nested-indirect':
      return [{ ...spare(DescriptorLayout.size), flags: Indirect }];
    case 'readable-after-writable':
      return [
        { ...spare(1), flags: Write },
        { ...spare(1), flags: 0 },
      ];
    default:
      return [];
  }
}

function link(entries: Entry[], indices: number[], how: Corruption | undefined): Descriptor[] {
  return entries.map((entry, i) => {
    const badEnd = how === 'loop' ? indices[i] : how === 'bad-index' ? 0xffff : undefined;
    const next = indices[i + 1] ?? badEnd;
    return { ...entry, flags: entry.flags | (next === undefined ? 0 : Next), next: next ?? 0 };
  });
}

/** Gives the chain's head, and the writable buffers that the kit made for it. */
export function writeChain(
  builder: ChainBuilder,
  space: ChainSpace,
): { head: number; writable: Entry[] } {
  const { corruption: how } = builder;
  const writable: Entry[] = [];
  const entries = builder.buffers.map(({ length, data, address: chosen }): Entry => {
    const entry = { address: chosen ?? space.allocate(length), length, flags: data ? 0 : Write };
    if (chosen !== undefined) return entry;
    space.memory.write(entry.address, data ?? Buffer.alloc(length, UNWRITTEN));
    if (!data) writable.push(entry);
    return entry;
  });
  entries.push(...spoilers(how, entries.at(-1), space));
  if (entries.length === 0) throw new RangeError('a chain needs at least one buffer');

  let { directCount } = builder;
  if (how === 'bad-indirect') directCount = Infinity;
  if (how === 'nested-indirect') directCount = Math.min(directCount, entries.length - 1);
  const inner = entries.splice(directCount);
  if (inner.length > 0) {
    const linked = link(inner, [...inner.keys()], how);
    const bytes = Buffer.concat(linked.map((descriptor) => DescriptorLayout.encode(descriptor)));
    const address = space.allocate(bytes.length);
    space.memory.write(address, bytes);
    entries.push({ address, length: bytes.length, flags: Indirect });
  }
  const indices = space.claimDescriptors(entries.length);
  link(entries, indices, inner.length > 0 ? undefined : how).forEach((descriptor, i) => {
    space.table.write(indices[i]!, descriptor);
  });
  return { head: indices[0]!, writable };
}
