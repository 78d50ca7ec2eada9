import { openSync } from 'node:fs';
import { BelltrapError, reasonOf, UsageError } from '../base/errors.js';
import { log, Logger } from '../base/log.js';
import { Cleanup } from '../vmm/cleanup.js';
import { configFromFlags, type Flags, splitFlags } from '../vmm/config/flags.js';
import { checkOutputFile } from '../vmm/config/validate.js';
import { RestoreSchema } from '../vmm/control/requests.js';
import type { VmRequest } from '../vmm/vm.js';
import { takeSwitch, takeValue } from './api-flags.js';
import { wantsHelp } from './flags.js';
import { parseRequestFlag } from './request-flags.js';
import { FRONT_END_FLAGS, FrontEnds } from './run-front-ends.js';
import { RUN_HELP } from './run-help.js';
import { booting, runMonitor, type Start } from './run-monitor.js';

const OWN_FLAGS = ['config', 'restore', 'no-shutdown', 'log-file', 'help', ...FRONT_END_FLAGS];

function openLog(path: string): number {
  try {
    return openSync(path, 'a');
  } catch (cause) {
    const message = `cannot write the log ${path} (${reasonOf(cause)}): choose another path`;
    throw new BelltrapError('BAD_LOG_FILE', message, { cause });
  }
}

/** What the flags that are left say to do first. Nothing means to wait for commands. */
async function chooseStart(flags: Flags, { events }: FrontEnds): Promise<Start | undefined> {
  const restore = takeValue(flags, 'restore');
  const file = takeValue(flags, 'config');
  const base =
    file === undefined ? file : await (await import('../api/config-file.js')).readConfigFile(file);
  const config = configFromFlags(flags, OWN_FLAGS, base);
  const vmFlag = base ? 'config' : [...flags.keys()].find((name) => name !== 'seccomp');
  if (restore !== undefined) {
    if (vmFlag) throw new UsageError(`--${vmFlag} cannot go with --restore, which has its config`);
    const request = parseRequestFlag(RestoreSchema, restore) as VmRequest<'vm.restore'>;
    return (loop) => loop.send('vm.restore', request);
  }
  if (vmFlag && events && 'path' in events) checkOutputFile(config, '--event-monitor', events.path);
  return vmFlag ? booting(config) : undefined;
}

/** `belltrap run`: the monitor. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    process.stdout.write(RUN_HELP);
    return 0;
  }
  const flags = splitFlags(args);
  const [logFile, outlivesGuest] = [takeValue(flags, 'log-file'), takeSwitch(flags, 'no-shutdown')];
  using cleanup = new Cleanup();
  await using frontEnds = new FrontEnds(flags);
  // Tools give --seccomp to a monitor that has no VM yet.
  const { seccomp } = configFromFlags(new Map([...flags].filter(([name]) => name === 'seccomp')));
  const start = await chooseStart(flags, frontEnds);
  const { takesCommands, defaultSocket } = frontEnds;
  if (!start && !takesCommands && !defaultSocket) {
    throw new UsageError('there is nothing to boot: give --kernel, or --api-socket for commands');
  }
  if (logFile !== undefined) {
    const { fd } = Logger;
    Logger.fd = openLog(logFile);
    // The error that ends the monitor is for whoever started it.
    cleanup.defer(() => (Logger.fd = fd));
  }
  const loop = await frontEnds.open(!start);
  if (seccomp) loop.beforeStart((config) => (config.seccomp ??= seccomp));
  if (!start && !takesCommands) log.notice(`waiting for commands on ${defaultSocket!}`);
  await runMonitor(loop, start, outlivesGuest);
  return 0;
}
