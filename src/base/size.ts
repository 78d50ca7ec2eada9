import { UsageError } from './errors.js';

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

const UNITS = 'KMGT';

/** Reads `4096`, `512M`, `512mb`, `512MiB` or `1.5G` as bytes, in powers of 1024. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?) ?(?:([KMGT])(?:i?B)?|B)?$/i.exec(text.trim());
  const power = match?.[2] ? UNITS.indexOf(match[2].toUpperCase()) + 1 : 0;
  const bytes = Number(match?.[1]) * 1024 ** power;
  if (!Number.isSafeInteger(bytes)) {
    throw new UsageError(`'${text}' is not a size in whole bytes: write it like 512M or 1.5G`);
  }
  return bytes;
}

export function formatSize(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length);
  const value = Number((bytes / 1024 ** power).toFixed(1));
  return power === 0 ? `${value} B` : `${value} ${UNITS.charAt(power - 1)}iB`;
}

/** Right for any safe integer, which bit masks are not. */
export function alignUp(value: number, alignment: number): number {
  return Math.ceil(value / alignment) * alignment;
}

export function hex(value: number | bigint): string {
  return `0x${value.toString(16)}`;
}
