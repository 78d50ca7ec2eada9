// A plan comes from a file or from a peer, and is trusted no more than a user's config.
import type { Plan } from '../../generated/snapshot.js';
import { MEMORY_SOCKETS } from '../acpi/event-registers.js';
import { type CpuidLeaf, MAX_LEAVES } from '../arch/x86/cpuid.js';
import { type DeviceSpec, listDevices } from '../config/device-table.js';
import { hotplugAreas, SECTION } from '../config/memory-devices.js';
import { parseVmConfig } from '../config/parse.js';
import type { VmConfig } from '../config/schema.js';
import { validateVmConfig } from '../config/validate.js';
import { checkSaved } from '../errors.js';
import type { MemoryModule } from '../memory/memory-modules.js';
import { PCI_SLOTS } from '../pci/pci-bus.js';
import { applyOverrides, type Overrides } from './overrides.js';

/** A plan that a machine can be built from. */
export interface CheckedPlan {
  readonly config: VmConfig;
  /** The devices that have another path or other descriptors than they had. */
  readonly overridden: ReadonlySet<string>;
  readonly cpuid: readonly CpuidLeaf[];
  readonly tscKhz: number;
  readonly vcpus: readonly number[];
  readonly modules: readonly MemoryModule[];
  readonly specs: readonly DeviceSpec[];
}

const distinct = (values: readonly unknown[]): boolean => new Set(values).size === values.length;

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function checkModules({ modules }: Plan, config: VmConfig): MemoryModule[] {
  const window = hotplugAreas(config.memory).find(({ deviceId }) => !deviceId)?.window;
  let free = window?.base ?? Infinity;
  checkSaved(distinct(modules.map(({ index }) => index)), 'two memory modules in one socket');
  return modules.map(({ index, ...range }) => {
    const [base, size] = [Number(range.base), Number(range.size)];
    const whole = base % SECTION === 0 && size % SECTION === 0 && size > 0;
    const fits = base >= free && base + size <= window!.base + window!.size;
    checkSaved(index < MEMORY_SOCKETS && whole && fits, `memory module ${index}`);
    free = base + size;
    return { index, base, size };
  });
}

function checkDevices({ devices }: Plan, config: VmConfig): DeviceSpec[] {
  const specs = listDevices(config);
  const unique = distinct(devices.map(({ id }) => id)) && distinct(devices.map(({ slot }) => slot));
  checkSaved(unique && devices.length === specs.length, 'its list of devices');
  return devices.map(({ id, slot }) => {
    const spec = specs.find((each) => each.id === id);
    checkSaved(spec && slot > 0 && slot < PCI_SLOTS, `the device in slot ${slot}`);
    return { ...spec, slot };
  });
}

export function checkPlan(plan: Plan | undefined, overrides: Overrides): CheckedPlan {
  const json = parseJson(plan?.config ?? '');
  checkSaved(plan && json !== undefined, 'its config');
  const config = parseVmConfig(json);
  const overridden = applyOverrides(config, overrides);
  validateVmConfig(config);
  const { cpuid, tscKhz, vcpus } = plan;
  const rising = vcpus.every((id, i) => (i === 0 ? id === 0 : id > vcpus[i - 1]!));
  checkSaved(rising && (vcpus.at(-1) ?? Infinity) < config.cpus.max_vcpus, 'its list of vCPUs');
  checkSaved(cpuid.length <= MAX_LEAVES, 'its list of CPUID leaves');
  const [modules, specs] = [checkModules(plan, config), checkDevices(plan, config)];
  return { config, overridden, cpuid, tscKhz, vcpus, modules, specs };
}
