import { basename } from 'node:path';
import { UsageError } from '../base/errors.js';
import { log, Logger } from '../base/log.js';
import { poller } from '../sys/poller.js';
import { Confinement } from '../component/confine/confinement.js';
import { scrubEnvironment } from '../component/confine/inheritance.js';
import { warnOfMissingMechanisms } from '../component/confine/settings.js';
import { type Birth, ParentChannel } from '../component/parent-channel.js';
import { DeviceHost } from '../device/device-host.js';
import { Keeper } from '../device/keeper.js';
import { loadDefinition } from '../device/load-definition.js';
import { createRateLimitState, RateLimiter } from '../device/rate-limiter.js';
import { isChainError } from '../queue/errors.js';
import { confinementOf, deviceHelp, rateLimitOf, readDeviceFlags } from './device-flags.js';
import { tuneV8 } from './device-tuning.js';
import { loadTransports } from './device-transports.js';
import { wantsHelp } from './flags.js';

const PARENT_FLAG = '--parent=';

/** Resolves when the device should stop. */
function stopRequested(parent: ParentChannel | undefined): Promise<void> {
  return new Promise((resolve) => {
    process.on('SIGTERM', () => resolve());
    // A terminal signals the whole process group. A spawned device stops when its parent says so.
    for (const signal of ['SIGINT', 'SIGHUP']) process.on(signal, () => parent ?? resolve());
    // Left alone, this one would make Node try to open its debugger.
    process.on('SIGUSR1', () => undefined);
    void parent?.closed.then(resolve);
  });
}

/** A guest's bad request must not end the process, even from a promise that nobody awaits. */
function catchStrayErrors(host: DeviceHost): void {
  const crash = (error: unknown): void => {
    host.log.error(`crashed: ${host.explain(error)}`);
    if (Logger.verbosity > 0) host.log.error(error);
    process.exit(1);
  };
  process.on('uncaughtException', crash);
  process.on('unhandledRejection', (error) => {
    if (isChainError(error)) host.queues?.reject(error);
    else crash(error);
  });
}

async function serve(
  name: string,
  args: string[],
  parent: ParentChannel | undefined,
): Promise<void> {
  const confinement = new Confinement(parent && { wardenFd: parent.birth.warden, fds: parent.fds });
  const stop = stopRequested(parent);
  const definition = await loadDefinition(name);
  const { runtime, options } = readDeviceFlags(definition, args);
  if (runtime.pollUs !== undefined) poller.maxWindowMs = runtime.pollUs / 1000;
  if (!parent) warnOfMissingMechanisms(confinementOf(runtime), log);
  const { env = [] } = definition;
  if (!parent) scrubEnvironment(env);
  else if (env.length > 0) Object.assign(process.env, await parent.variables(env));

  const transports = await loadTransports(runtime);
  const id = runtime.id ?? basename(name);
  const limit = parent?.birth.rateLimit ?? rateLimitOf(runtime);
  const rate = limit && { limit, fd: parent?.birth.rateLimitFd ?? createRateLimitState() };
  const keeper = new Keeper(parent?.birth.inheritance, runtime.incoming || undefined);
  await using host = await DeviceHost.open(definition, options, id, 0, keeper);
  host.explain = confinement.explain;
  host.limiter = rate && new RateLimiter(rate.limit, rate.fd);
  catchStrayErrors(host);
  const source = { nameOrModule: name, options, id, rate };
  await using serving = await transports.serve(host, source, confinement.openClientFile);
  // The event loop has not turned since the sockets were opened, so nobody has been served yet.
  const { access = {} } = host.spec;
  confinement.apply(
    {
      access: { ...access, connect: [...(access.connect ?? []), ...transports.connects] },
      // A supervisor passes descriptors, and may hold the memory of other guests too.
      clientSocket: keeper.inheritance ? undefined : transports.grpcPath,
      keptPaths: keeper.keptPaths,
      log: host.log,
    },
    confinementOf(runtime),
  );
  if (parent) {
    parent.reportReady(keeper.inheritance ? keeper.opened : new Map());
  } else {
    for (const [key, fact] of Object.entries(host.description.info))
      host.log.notice(`${key}: ${fact}`);
  }
  tuneV8();
  await Promise.race([stop, serving.ended]);
  keeper.stopping = true;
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
  const birth = args.find((arg) => arg.startsWith(PARENT_FLAG))?.slice(PARENT_FLAG.length);
  const parent = birth === undefined ? undefined : new ParentChannel(JSON.parse(birth) as Birth);
  try {
    await serve(name, args, parent);
    return 0;
  } catch (error) {
    if (!parent?.reportFailure(error)) throw error;
    return 1;
  }
}
