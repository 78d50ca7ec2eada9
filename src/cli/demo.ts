import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { BelltrapError, UsageError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { option } from '../device/option.js';
import { parseOptions } from '../device/option-values.js';
import { Cleanup } from '../vmm/cleanup.js';
import { probeKvm } from '../vmm/kvm/host.js';
import { DEMO_DEVICES, type DemoFiles, demoFiles, findProblems } from './demo-outcome.js';
import { IMAGE_SIZE, type Outcome, SECTOR } from './demo-outcome.js';
import { describeFlags, readFlags, wantsHelp } from './flags.js';

const FLAGS = {
  transport: option.choice(['pci', 'mmio'], {
    description: 'how the guest finds its devices',
    default: 'pci',
  }),
  linux: option.flag({ description: "boot Debian's kernel instead, and give a shell" }),
  exec: option.custom('COMMAND', String, {
    description: 'with --linux: run this, and exit with its status',
    optional: true,
  }),
  component: option.custom('module=PATH,…', String, {
    description: 'with --linux: add a device of your own',
    optional: true,
  }),
  noKvm: option.flag({
    description: 'drive the devices over gRPC, with no guest; Linux runs on QEMU',
  }),
};

const HELP = [
  'Usage: belltrap demo [FLAGS]',
  '',
  'Boots a tiny guest against a console, an entropy and a block process, and checks the result.',
  '',
  ...describeFlags(FLAGS),
  '',
  'Example: belltrap demo --transport mmio',
].join('\n');

/** A folder that goes however the demo ends. The device processes leave when their parent does. */
function temporaryFolder(cleanup: Cleanup): string {
  const folder = mkdtempSync(join(tmpdir(), 'belltrap-demo-'));
  cleanup.defer(() => rmSync(folder, { recursive: true, force: true }));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    const stop = (): void => {
      cleanup[Symbol.dispose]();
      process.exit(128 + constants.signals[signal]);
    };
    process.on(signal, stop);
    cleanup.defer(() => process.off(signal, stop));
  }
  return folder;
}

async function drive(
  files: DemoFiles,
  transport: 'pci' | 'mmio',
  noKvm: boolean,
): Promise<Outcome> {
  const kvm = noKvm ? undefined : probeKvm();
  if (kvm?.usable) {
    console.log('Booting the embedded guest on KVM, with a process for each device.\n');
    const { driveByGuest } = await import('./demo-guest.js');
    return driveByGuest(files, transport === 'pci' ? 'Pci' : 'Mmio');
  }
  if (kvm) console.log(`No guest can run here: ${kvm.problem!}.`);
  console.log('Driving the device processes over gRPC, in place of a guest.\n');
  const { driveByGrpc } = await import('./demo-grpc.js');
  return driveByGrpc(files);
}

/** The requests, then each of the device's own counts of bytes. */
function describeService(counters: Record<string, number>): string {
  const { requests = 0 } = counters;
  const bytes = Object.entries(counters)
    .filter(([name, count]) => name.endsWith('bytes') && count > 0)
    .map(([name, count]) => `${count} ${name.replaceAll('_', ' ')}`);
  return [`${requests} request${requests === 1 ? '' : 's'}`, ...bytes].join(', ');
}

function show({ transcript, devices }: Outcome, files: DemoFiles): void {
  const row = (name: string, pid: string, served: string): string =>
    `${name.padEnd(9)}${pid.padEnd(9)}${served}`;
  const lines = [
    ...transcript,
    `console  ${readFileSync(files.console, 'utf8').trimEnd()}`,
    '',
    row('device', 'process', 'served'),
    ...DEMO_DEVICES.map((name) =>
      row(name, String(devices[name].pid), describeService(devices[name].counters)),
    ),
  ];
  console.log(`${lines.map((line) => `  ${printable(line)}`.trimEnd()).join('\n')}\n`);
}

/** `belltrap demo`: real device processes, driven by the embedded guest where KVM allows. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    console.log(HELP);
    return 0;
  }
  const { transport, noKvm, linux, exec, component } = parseOptions(FLAGS, readFlags(FLAGS, args));
  if ((exec ?? component) !== undefined && !linux)
    throw new UsageError('--exec and --component are for Linux: add --linux');
  using cleanup = new Cleanup();
  if (linux) {
    const { runLinuxDemo } = await import('./demo-linux.js');
    const hypervisor = noKvm ? 'Qemu' : 'Auto';
    const folder = temporaryFolder(cleanup);
    return await runLinuxDemo({ folder, transport, hypervisor, command: exec, component });
  }
  const files = demoFiles(temporaryFolder(cleanup));
  writeFileSync(files.image, Buffer.alloc(IMAGE_SIZE));
  const outcome = await drive(files, transport, noKvm);
  show(outcome, files);
  const problems = findProblems(outcome, files);
  if (problems.length > 0) {
    throw new BelltrapError('DEMO_FAILED', `the demo failed: ${problems.join('; ')}`);
  }
  console.log(
    `Checked from the host: sector ${SECTOR} of the image holds the pattern made from that entropy.`,
  );
  return 0;
}
