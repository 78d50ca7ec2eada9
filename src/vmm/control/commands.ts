// The one table of commands. Every front end, the OpenAPI document and the docs follow it.
import * as v from 'valibot';
import * as config from '../config/schema.js';
import * as requests from './requests.js';
import * as responses from './responses.js';

/** One command. Its name is its route in Cloud Hypervisor's API. */
export interface Command {
  readonly summary: string;
  /** What an error's cause is put under. Cloud Hypervisor's clients see its words. */
  readonly failure: string;
  readonly request?: v.GenericSchema;
  /** An optional one is absent before boot. */
  readonly response?: v.GenericSchema;
  /** It changes nothing, so it is a GET, and runs during a migration too. */
  readonly query?: true;
  /** HTTP statuses by error code. A malformed request is 400, and all else is 500. */
  readonly statuses?: Readonly<Record<string, number>>;
  /** It works under QEMU too. */
  readonly qemu?: true;
  /** Cloud Hypervisor has no such route. */
  readonly ours?: true;
  /** The kind of device that it needs, which Belltrap does not have yet. */
  readonly later?: string;
}

const NO_VM = { NOT_CREATED: 404 };
const NO_DEVICE = { ...NO_VM, UNKNOWN_DEVICE: 404 };
const INVALID = { USAGE: 400, DUPLICATE_ID: 409 };

const adding = <Request extends v.GenericSchema>(thing: string, request: Request) =>
  ({
    summary: `Add a ${thing}, before or after boot`,
    failure: `The ${thing} could not be added to the VM`,
    request,
    response: v.optional(responses.PciDeviceInfoSchema),
    statuses: { ...NO_VM, ...INVALID },
  }) as const;

const later = (thing: string, kind: string) =>
  ({ ...adding(thing, requests.LaterDeviceSchema), later: kind }) as const;

/** Every command, by name. */
export const COMMANDS = {
  'vmm.ping': {
    summary: "Give the monitor's version and process ID",
    failure: 'The VMM could not be pinged',
    response: responses.PingSchema,
    query: true,
    qemu: true,
  },
  'vmm.shutdown': {
    summary: 'Delete the VM and end the monitor',
    failure: 'The VMM could not shutdown',
    qemu: true,
  },
  'vm.create': {
    summary: 'Take a config, without booting it',
    failure: 'The VM could not be created',
    request: config.VmSchema,
    qemu: true,
  },
  'vm.boot': {
    summary: 'Check the config and start the guest',
    failure: 'The VM could not boot',
    statuses: { ...NO_VM, ...INVALID },
    qemu: true,
  },
  'vm.info': {
    summary: "Give the VM's config, state and devices",
    failure: 'The VM info is not available',
    response: responses.InfoSchema,
    query: true,
    statuses: NO_VM,
    qemu: true,
  },
  'vm.counters': {
    summary: "Give each device's counters",
    failure: 'The VM info is not available',
    response: responses.CountersSchema,
    query: true,
    qemu: true,
  },
  'vm.pause': {
    summary: 'Stop the vCPUs and the devices',
    failure: 'The VM could not be paused',
    qemu: true,
  },
  'vm.resume': { summary: 'Run a paused VM on', failure: 'The VM could not resume', qemu: true },
  'vm.reboot': {
    summary: 'Reset the guest and boot it again',
    failure: 'The VM could not reboot',
    statuses: { ...NO_VM, NOT_BOOTED: 404 },
    qemu: true,
  },
  'vm.shutdown': {
    summary: 'End the guest at once, and keep its config',
    failure: 'The VM could not shutdown',
    qemu: true,
  },
  'vm.delete': {
    summary: 'End the guest at once, and forget its config',
    failure: 'The VM could not be deleted',
    qemu: true,
  },
  'vm.power-button': {
    summary: 'Press the ACPI power button',
    failure: 'Error triggering power button',
  },
  'vm.nmi': { summary: 'Send every vCPU an NMI', failure: 'Error triggering NMI' },
  'vm.resize': {
    summary: 'Change the vCPUs, the memory or the balloon',
    failure: 'The VM could not be resized',
    request: requests.ResizeSchema,
    statuses: { ...NO_VM, REMOVAL_PENDING: 429 },
  },
  'vm.resize-zone': {
    summary: "Change a memory zone's size",
    failure: 'The memory zone could not be resized',
    request: requests.ResizeZoneSchema,
    statuses: NO_VM,
  },
  'vm.resize-disk': {
    summary: "Change a disk's size",
    failure: 'The disk could not be resized',
    request: requests.ResizeDiskSchema,
    statuses: NO_DEVICE,
  },
  'vm.add-disk': adding('disk', config.DiskSchema),
  'vm.add-net': adding('network device', config.NetSchema),
  'vm.add-fs': adding('fs', config.FsSchema),
  'vm.add-pmem': adding('pmem device', config.PmemSchema),
  'vm.add-vsock': adding('vsock device', config.VsockSchema),
  'vm.add-generic-vhost-user': adding('generic vhost-user device', config.GenericVhostUserSchema),
  'vm.add-component': { ...adding('component', config.ComponentSchema), ours: true },
  'vm.add-device': later('device', 'VFIO'),
  'vm.add-user-device': later('user device', 'vfio-user'),
  'vm.add-vdpa': later('vDPA device', 'vDPA'),
  'vm.remove-device': {
    summary: 'Remove a device, before or after boot',
    failure: 'The device could not be removed from the VM',
    request: requests.RemoveDeviceSchema,
    statuses: NO_DEVICE,
  },
  'vm.restart-device': {
    summary: "Replace a device's process under the running guest",
    failure: 'The device could not be restarted',
    request: requests.RestartDeviceSchema,
    statuses: { ...NO_DEVICE, USAGE: 400 },
    ours: true,
  },
  'vm.snapshot': {
    summary: 'Save a paused VM to a folder',
    failure: 'The VM could not be snapshotted',
    request: requests.SnapshotSchema,
  },
  'vm.restore': {
    summary: 'Make the VM from a snapshot',
    failure: 'The VM could not be restored',
    request: requests.RestoreSchema,
    statuses: INVALID,
  },
  'vm.coredump': {
    summary: "Write the guest's memory and registers as an ELF core",
    failure: 'The VM could not be coredumped',
    request: requests.CoredumpSchema,
  },
  'vm.send-migration': {
    summary: 'Start to move the VM to another monitor',
    failure: 'Error dispatching the migration worker',
    request: requests.SendMigrationSchema,
  },
  'vm.receive-migration': {
    summary: 'Wait for a VM from another monitor',
    failure: 'Error receiving migration',
    request: requests.ReceiveMigrationSchema,
  },
} as const satisfies Record<string, Command>;

type Table = typeof COMMANDS;
export type CommandName = keyof Table;

/** What a caller passes: the request, if the command has one. */
export type CommandArguments<Name extends CommandName> = Table[Name] extends {
  request: infer Schema extends v.GenericSchema;
}
  ? [request: v.InferInput<Schema>]
  : [];

/** A request once it is checked, with its defaults. */
export type CommandRequest<Name extends CommandName> = Table[Name] extends {
  request: infer Schema extends v.GenericSchema;
}
  ? v.InferOutput<Schema>
  : undefined;

export type CommandResult<Name extends CommandName> = Table[Name] extends {
  response: infer Schema extends v.GenericSchema;
}
  ? v.InferOutput<Schema>
  : // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a function's result
    void;

export const COMMAND_NAMES = Object.keys(COMMANDS) as CommandName[];

/** A row of the table, for code that treats all commands alike. */
export const commandOf = (name: CommandName): Command => COMMANDS[name];
