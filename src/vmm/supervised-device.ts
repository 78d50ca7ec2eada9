import { RateLimitGroup } from '../component/supervise/rate-limit-group.js';
import type { SupervisorSettings } from '../component/supervise/settings.js';
import { type SupervisedLink, superviseDevice } from '../component/supervisor.js';
import type { DeviceSpec } from './config/device-table.js';
import type { MachineListener } from './machine.js';

/** Each machine has one listener, and its own groups. */
const groupsByMachine = new WeakMap<MachineListener, Map<string, RateLimitGroup>>();

function groupNamed(name: string, machine: MachineListener): RateLimitGroup {
  const groups = groupsByMachine.get(machine) ?? new Map<string, RateLimitGroup>();
  groupsByMachine.set(machine, groups);
  return groups.get(name) ?? groups.set(name, new RateLimitGroup()).get(name)!;
}

/** Starts a device's process under a supervisor, and reports what becomes of it. */
export async function startSupervised(
  spec: DeviceSpec,
  listener: MachineListener,
  more: SupervisorSettings = {},
): Promise<SupervisedLink> {
  const { id, device, options, groupName } = spec;
  const rateLimitGroup = groupName === undefined ? undefined : groupNamed(groupName, listener);
  const link = await superviseDevice(device, options, { ...spec, rateLimitGroup, ...more });
  link.onEvent((event) => {
    if (event.type === 'restarted')
      listener.report('virtio-device', 'restarted', { id, reason: event.reason });
    else if (event.type === 'fault')
      listener.report('virtio-device', 'needs-reset', { id, reason: event.message });
  });
  return link;
}
