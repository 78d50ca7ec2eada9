// Whether this host's CPU can stand in for the one that a guest booted on.
import { hex } from '../../../base/size.js';
import type { VmConfig } from '../../config/schema.js';
import { MachineError } from '../../errors.js';
import { cpuidFor, type CpuidLeaf, physicalBits } from './cpuid.js';

type Word = readonly [leaf: number, subleaf: number, register: 'eax' | 'ebx' | 'ecx' | 'edx'];

/** The words whose bits are features, each with the names of the bits that most often differ. */
const FEATURES: readonly (readonly [Word, Partial<Record<number, string>>?])[] = [
  [
    [1, 0, 'ecx'],
    { 5: 'vmx', 12: 'fma', 21: 'x2apic', 25: 'aes', 26: 'xsave', 28: 'avx', 30: 'rdrand' },
  ],
  [[1, 0, 'edx']],
  [[7, 0, 'ebx'], { 4: 'hle', 5: 'avx2', 11: 'rtm', 14: 'mpx', 16: 'avx512f', 29: 'sha_ni' }],
  [[7, 0, 'ecx'], { 3: 'pku', 9: 'vaes', 16: 'la57' }],
  [[7, 0, 'edx'], { 24: 'amx_tile' }],
  [[7, 1, 'eax']],
  [[0xd, 0, 'eax']],
  [[0xd, 1, 'eax']],
  [[0x4000_0001, 0, 'eax']],
  [[0x8000_0001, 0, 'ecx'], { 2: 'svm', 6: 'sse4a' }],
  [[0x8000_0001, 0, 'edx'], { 26: 'pdpe1gb' }],
  [[0x8000_0008, 0, 'ebx']],
];
const VIRTUALISATION: readonly (readonly [Word, number])[] = [
  [[1, 0, 'ecx'], 5],
  [[0x8000_0001, 0, 'ecx'], 2],
];

function valueOf(leaves: readonly CpuidLeaf[], [leaf, subleaf, register]: Word): number {
  return leaves.find((each) => each.leaf === leaf && each.subleaf === subleaf)?.[register] ?? 0;
}

function vendorOf(leaves: readonly CpuidLeaf[]): string {
  const words = (['ebx', 'edx', 'ecx'] as const).map((name) => valueOf(leaves, [0, 0, name]));
  return Buffer.from(Uint32Array.from(words).buffer)
    .toString('latin1')
    .replace(/[^ -~]/g, '');
}

/** Whether a guest with these leaves can run guests of its own. */
export function canNest(leaves: readonly CpuidLeaf[], cpus: VmConfig['cpus']): boolean {
  return cpus.nested && VIRTUALISATION.some(([word, bit]) => valueOf(leaves, word) & (1 << bit));
}

function lacking(guest: readonly CpuidLeaf[], host: readonly CpuidLeaf[]): string[] {
  return FEATURES.flatMap(([word, names]) => {
    const missing = valueOf(guest, word) & ~valueOf(host, word);
    const bits = Array.from({ length: 32 }, (_, bit) => bit).filter((bit) => missing & (1 << bit));
    return bits.map(
      (bit) => names?.[bit] ?? `CPUID ${hex(word[0])}.${word[1]} ${word[2]} bit ${bit}`,
    );
  });
}

/** Throws, naming what is missing, unless the host has all that the guest was offered. */
export function checkCpu(
  saved: readonly CpuidLeaf[],
  host: readonly CpuidLeaf[],
  cpus: VmConfig['cpus'],
): void {
  const missing = lacking(cpuidFor(saved, 0, cpus), cpuidFor(host, 0, cpus));
  const [vendor, bits] = [vendorOf(saved), physicalBits(saved, cpus)];
  const more = missing.length > 8 ? ` and ${missing.length - 8} more` : '';
  const cause = [
    vendor && vendor !== vendorOf(host) && `is ${vendorOf(host)}, and the guest's was ${vendor}`,
    missing.length > 0 && `lacks ${missing.slice(0, 8).join(', ')}${more}, which the guest has`,
    bits > physicalBits(host, cpus) && `has fewer than the guest's ${bits} address bits`,
  ].find(Boolean);
  if (!cause) return;
  throw new MachineError(
    'HOST_UNFIT',
    `this CPU ${cause}: use a host like the one that it booted on`,
  );
}
