import { rmdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { UsageError } from '../base/errors.js';
import { poller } from '../base/poller.js';
import { ParentChannel } from '../component/parent-channel.js';
import { DeviceHost } from '../device/device-host.js';
import { loadDefinition } from '../device/load-definition.js';
import { isChainError } from '../queue/errors.js';
import { deviceHelp, readDeviceFlags } from './device-flags.js';
import { loadTransports } from './device-transports.js';
import { wantsHelp } from './flags.js';

/** Resolves when the device should stop. */
function stopRequested(parent: ParentChannel | undefined): Promise<void> {
  return new Promise((resolve) => {
    process.on('SIGTERM', () => resolve());
    // A terminal signals the whole process group. A spawned device stops when its parent says so.
    for (const signal of ['SIGINT', 'SIGHUP']) process.on(signal, () => parent ?? resolve());
    void parent?.closed().then(resolve);
  });
}

/** A guest's bad request must not end the process, even from a promise that nobody awaits. */
function surviveBadRequests(host: DeviceHost): void {
  process.on('unhandledRejection', (error) => {
    if (!isChainError(error)) throw error;
    host.queues?.reject(error);
  });
}

async function serve(
  name: string,
  args: string[],
  parent: ParentChannel | undefined,
): Promise<void> {
  const stop = stopRequested(parent);
  const definition = await loadDefinition(name);
  const { runtime, options } = readDeviceFlags(definition, args);
  if (runtime.pollUs !== undefined) poller.maxWindowMs = runtime.pollUs / 1000;

  const transports = await loadTransports(runtime);
  const id = runtime.id ?? basename(name);
  await using host = await DeviceHost.open(definition, options, id);
  surviveBadRequests(host);
  {
    await using serving = await transports.serve(host, { nameOrModule: name, options, id });
    if (parent) parent.reportReady();
    else
      for (const [key, fact] of Object.entries(host.description.info))
        host.log.notice(`${key}: ${fact}`);
    await Promise.race([stop, serving.ended]);
  }
  // The folder was made for this socket, by a parent that may not have lived to remove it.
  if (parent) rmdirSync(dirname(transports.socketPath));
}

/** `belltrap device`: one device, in this very process. */
export async function main([name, ...args]: string[]): Promise<number> {
  const named = name !== undefined && !name.startsWith('-');
  if (wantsHelp([name ?? '', ...args])) {
    console.log(named ? deviceHelp(name, await loadDefinition(name)) : deviceHelp());
    return 0;
  }
  if (!named) throw new UsageError("name a device or a module first: see 'belltrap device --help'");
  // Needed before the other flags, which cannot be read until the device's module has loaded.
  const parentFd = args.find((arg) => arg.startsWith('--parent-fd='))?.split('=')[1];
  const parent = parentFd === undefined ? undefined : new ParentChannel(Number(parentFd));
  try {
    await serve(name, args, parent);
    return 0;
  } catch (error) {
    if (!parent?.reportFailure(error)) throw error;
    return 1;
  }
}
