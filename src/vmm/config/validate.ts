import { statSync } from 'node:fs';
import { UsageError } from '../../base/errors.js';
import { listDevices } from './device-table.js';
import { checkMemorySizes } from './memory-devices.js';
import { checkNet } from './net-devices.js';
import type { VmConfig } from './schema.js';

function demand(condition: boolean, message: string): void {
  if (!condition) throw new UsageError(message);
}

/** The same for every path to one regular file. */
function identityOf(path: string | undefined): string | undefined {
  try {
    const stats = statSync(path ?? '', { bigint: true });
    return stats.isFile() ? `${stats.dev}:${stats.ino}` : undefined;
  } catch {
    // Whoever opens the file says what is wrong with it.
    return undefined;
  }
}

/** Refuses a `file` for the output of `what` that the VM reads. */
export function checkOutputFile(config: VmConfig, what: string, file: string): void {
  const { payload, disks = [], pmem = [] } = config;
  const inputs = [
    payload?.kernel,
    payload?.firmware,
    payload?.initramfs,
    ...pmem.map(({ file }) => file),
  ];
  const precious = [...inputs, ...disks.map(({ path }) => path)].map(identityOf);
  const identity = identityOf(file);
  demand(
    !identity || !precious.includes(identity),
    `${what} output would overwrite ${file}, which the VM reads: choose another file`,
  );
}

function checkCharEnds(config: VmConfig): void {
  for (const name of ['serial', 'console'] as const) {
    const { mode, file, socket } = config[name];
    demand(mode !== 'Socket' || !!socket, `${name}.socket is missing: give socket=PATH`);
    if (mode !== 'File') continue;
    demand(!!file, `${name}.file is missing: give file=PATH`);
    checkOutputFile(config, name, file!);
  }
}

/** Checks how the fields of a config go together. As in Cloud Hypervisor, this waits for boot. */
export function validateVmConfig(config: VmConfig): void {
  const { payload, cpus, disks = [] } = config;
  demand(
    !!(payload?.kernel ?? payload?.firmware),
    'there is nothing to boot: give --kernel or --firmware',
  );
  demand(!(payload?.kernel && payload.firmware), 'give a kernel or a firmware, not both');
  demand(
    cpus.max_vcpus >= cpus.boot_vcpus,
    `cpus.max_vcpus is below the ${cpus.boot_vcpus} that boot: raise it`,
  );
  disks.forEach(({ path, queue_size: size, vhost_user: outside, vhost_socket: socket }, i) => {
    demand(outside || !socket, `disks.${i} has a socket: add vhost_user=on`);
    demand(outside || !!path, `disks.${i}.path is missing: give path=IMAGE`);
    demand((size & (size - 1)) === 0, `disks.${i}.queue_size must be a power of two, not ${size}`);
  });
  config.net?.forEach(checkNet);
  checkMemorySizes(config);
  config.fs?.forEach(({ tag }, i, all) => {
    const first = all.findIndex((other) => other.tag === tag);
    demand(first === i, `two shared folders have the tag ${tag}: change one`);
  });
  checkCharEnds(config);
  listDevices(config);
}
