import { openSync } from 'node:fs';
import { BelltrapError, reasonOf } from '../base/errors.js';
import { log, Logger } from '../base/log.js';
import { rawTerminal } from '../sys/terminal.js';
import { Cleanup } from '../vmm/cleanup.js';
import { configFromFlags, type Flags, singleValue, splitFlags } from '../vmm/config/flags.js';
import type { VmConfig } from '../vmm/config/schema.js';
import { ControlLoop } from '../vmm/control/control-loop.js';
import { wantsHelp } from './flags.js';
import { RUN_HELP } from './run-help.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;

/** Removes a flag that is about the monitor rather than the VM, and gives its values. */
function take(flags: Flags, name: string): string[] | undefined {
  const values = flags.get(name);
  flags.delete(name);
  return values;
}

function openLog(path: string): number {
  try {
    return openSync(path, 'a');
  } catch (cause) {
    const message = `cannot write the log ${path} (${reasonOf(cause)}): choose another path`;
    throw new BelltrapError('BAD_LOG_FILE', message, { cause });
  }
}

/** Resolves at the first signal that asks the monitor to stop. Later ones do not cut that short. */
function stopRequested(cleanup: Cleanup): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => resolve();
    for (const signal of STOP_SIGNALS) {
      process.on(signal, stop);
      cleanup.defer(() => process.off(signal, stop));
    }
  });
}

/** Boots a VM on this terminal, and returns when its guest has stopped or a signal says to. */
export async function runVm(config: VmConfig): Promise<void> {
  // Undone last: the terminal is restored only when no device can change it again.
  using cleanup = new Cleanup();
  await using loop = new ControlLoop();
  const interrupted = stopRequested(cleanup);
  loop.events.subscribe(({ source, event, properties }) => {
    log.info([source, event, ...Object.values(properties ?? {})].join(' '));
  });
  await loop.send('vm.create', config);
  await loop.send('vm.boot');
  // The console's process can be killed, so it is the monitor that holds the terminal's settings.
  if (config.console.mode === 'Tty') cleanup.use(rawTerminal(0));
  const booted = (await loop.send('vm.info')).config;
  for (const name of ['serial', 'console'] as const) {
    if (booted[name].mode === 'Pty') log.notice(`${name} is on ${booted[name].file!}`);
  }
  await Promise.race([loop.guestStopped(), interrupted]);
}

/** `belltrap run`: boots a VM, and returns when its guest has powered off. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    process.stdout.write(RUN_HELP);
    return 0;
  }
  const flags = splitFlags(args);
  const logFile = take(flags, 'log-file');
  const config = configFromFlags(flags, ['log-file', 'help']);
  using cleanup = new Cleanup();
  if (logFile) {
    const { fd } = Logger;
    Logger.fd = openLog(singleValue('log-file', logFile));
    // The error that ends the monitor is for whoever started it.
    cleanup.defer(() => (Logger.fd = fd));
  }
  await runVm(config);
  return 0;
}
