import { ioctl } from '../../../sys/fd.js';
import type { VmConfig } from '../../config/schema.js';
import { Kvm, ListHeader } from '../../kvm/abi.js';
import { CAP_TSC_DEADLINE_TIMER, CPUID_HAS_SUBLEAVES, CpuidEntry, KvmX86 } from './kvm-abi.js';

export type CpuidLeaf = Omit<ReturnType<typeof CpuidEntry.read>, 'padding'>;

const Leaf = {
  Features: 1,
  Caches: 4,
  Performance: 0xa,
  Topology: 0xb,
  TopologyV2: 0x1f,
  AmdFeatures: 0x8000_0001,
  AddressSizes: 0x8000_0008,
  AmdCaches: 0x8000_001d,
  AmdTopology: 0x8000_001e,
};
const Feature = { Vmx: 1 << 5, TscDeadline: 1 << 24, Hypervisor: 1 << 31 };
const MULTI_CORE = 1 << 28;
const SVM = 1 << 2;
const LevelType = { Thread: 1, Core: 2 };
export const MAX_LEAVES = 256;

/** `word` with `width` bits from `shift` replaced. */
function withBits(word: number, shift: number, width: number, value: number): number {
  const mask = (2 ** width - 1) << shift;
  return ((word & ~mask) | ((value << shift) & mask)) >>> 0;
}

/** What KVM can offer on this host. */
export function supportedCpuid(systemFd: number): CpuidLeaf[] {
  const list = Buffer.alloc(ListHeader.size + MAX_LEAVES * CpuidEntry.size);
  ListHeader.write(list, 0, { count: MAX_LEAVES });
  ioctl(systemFd, KvmX86.GetSupportedCpuid, list);
  // The timer comes with the kernel's local APIC, and older kernels leave it out of the list.
  const deadline = ioctl(systemFd, Kvm.CheckExtension, CAP_TSC_DEADLINE_TIMER) > 0;
  return Array.from({ length: ListHeader.read(list).count }, (_, i) => {
    const leaf = CpuidEntry.read(list, ListHeader.size + i * CpuidEntry.size);
    if (leaf.leaf === Leaf.Features && deadline) leaf.ecx |= Feature.TscDeadline;
    return leaf;
  });
}

/** How many bits a guest's physical addresses have. */
export function physicalBits(leaves: readonly CpuidLeaf[], cpus: VmConfig['cpus']): number {
  const host = (leaves.find(({ leaf }) => leaf === Leaf.AddressSizes)?.eax ?? 36) & 0xff;
  return Math.min(host, cpus.max_phys_bits);
}

/** One vCPU's leaves. The machine is one package of cores with a thread each, numbered by `id`. */
export function cpuidFor(
  supported: readonly CpuidLeaf[],
  id: number,
  cpus: VmConfig['cpus'],
): CpuidLeaf[] {
  const cores = cpus.max_vcpus;
  const coreBits = Math.ceil(Math.log2(cores));
  const sharing = (eax: number): number => {
    const cacheLevel = (eax >> 5) & 7;
    return withBits(eax, 14, 12, cacheLevel >= 3 ? 2 ** coreBits - 1 : 0);
  };
  const adjust = (entry: CpuidLeaf): Partial<CpuidLeaf>[] => {
    const { leaf, subleaf, eax, ebx, ecx, edx } = entry;
    switch (leaf) {
      case Leaf.Features:
        return [
          {
            ebx: withBits(withBits(ebx, 24, 8, id), 16, 8, Math.min(2 ** coreBits, 0xff)),
            ecx: (cpus.nested ? ecx : ecx & ~Feature.Vmx) | Feature.Hypervisor,
            edx: cores > 1 ? edx | MULTI_CORE : edx & ~MULTI_CORE,
          },
        ];
      case Leaf.Caches:
        return [eax === 0 ? {} : { eax: withBits(sharing(eax), 26, 6, 2 ** coreBits - 1) }];
      case Leaf.AmdCaches:
        return [{ eax: sharing(eax) }];
      case Leaf.Performance:
        return [{ eax: 0, ebx: 0, ecx: 0, edx: 0 }];
      case Leaf.Topology:
      case Leaf.TopologyV2:
        if (subleaf !== 0) return [];
        return [
          { subleaf: 0, eax: 0, ebx: 1, ecx: LevelType.Thread << 8 },
          { subleaf: 1, eax: coreBits, ebx: cores, ecx: (LevelType.Core << 8) | 1 },
          { subleaf: 2, eax: 0, ebx: 0, ecx: 2 },
        ].map((level) => ({ ...level, edx: id, flags: CPUID_HAS_SUBLEAVES }));
      case Leaf.AmdFeatures:
        return [{ ecx: cpus.nested ? ecx : ecx & ~SVM }];
      case Leaf.AddressSizes:
        return [
          {
            eax: withBits(eax, 0, 8, physicalBits([entry], cpus)),
            ecx: (coreBits << 12) | (cores - 1),
          },
        ];
      case Leaf.AmdTopology:
        return [{ eax: id, ebx: id, ecx: 0 }];
      default:
        return [{}];
    }
  };
  return supported.flatMap((entry) => adjust(entry).map((changes) => ({ ...entry, ...changes })));
}
