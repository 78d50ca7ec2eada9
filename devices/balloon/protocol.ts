// The balloon's layouts and numbers (virtio 1.2, section 5.5).
import { field, struct } from 'belltrap';

const { u16, u32, u64 } = field;

/** The protocol's page, whatever the guest's own is. */
export const PAGE_SIZE = 4096;
export const MAX_SIZE = (2 ** 32 - 1) * PAGE_SIZE;

export const Feature = {
  Statistics: 1n << 1n,
  DeflateOnOom: 1n << 2n,
  PagePoison: 1n << 4n,
  PageReporting: 1n << 5n,
} as const;

export const Config = struct({ wantedPages: u32, actualPages: u32, hintId: u32, poison: u32 });
export const Statistic = struct({ tag: u16, value: u64 });

/** By tag. */
export const STATISTIC_NAMES = [
  'swap_in_bytes',
  'swap_out_bytes',
  'major_faults',
  'minor_faults',
  'free_bytes',
  'total_bytes',
  'available_bytes',
  'cache_bytes',
  'hugetlb_allocations',
  'hugetlb_failures',
];
