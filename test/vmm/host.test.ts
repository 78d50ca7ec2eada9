import { expect, test } from 'vitest';
import { probeKvm } from 'belltrap/vmm';
import { cpuidFor } from '../../src/vmm/arch/x86/cpuid.js';

test.each(['/no/such/kvm', '/dev/null'])('%s is no KVM, and the remedy is given', (path) => {
  expect(probeKvm(path)).toEqual({
    usable: false,
    runsLinux: false,
    problem: expect.stringMatching(/^cannot use .*kvm_intel or kvm_amd/),
  });
});

test("a vCPU's CPUID shows its own number and the guest's topology, not the host's", () => {
  const ones = { subleaf: 0, flags: 0, eax: -1, ebx: -1, ecx: -1, edx: -1 };
  const host = [1, 0xb, 0x8000_0008].map((leaf) => ({ ...ones, leaf }));
  const cpus = { max_vcpus: 3, max_phys_bits: 40, nested: false };
  const [features, threads, cores, end, sizes] = cpuidFor(host, 2, cpus);
  expect([features.ebx >>> 16, features.ecx & 0x20]).toEqual([0x0204, 0]);
  expect([threads, cores, end]).toMatchObject([{ ebx: 1, edx: 2 }, { eax: 2, ebx: 3 }, { ebx: 0 }]);
  expect([sizes.eax & 0xff, sizes.ecx]).toEqual([40, 0x2002]);
});
