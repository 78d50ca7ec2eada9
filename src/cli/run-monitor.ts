// What a monitor does as a process: its signals, its terminal, and when it ends.
import { log } from '../base/log.js';
import { rawTerminal } from '../sys/terminal.js';
import { Cleanup } from '../vmm/cleanup.js';
import type { VmConfig } from '../vmm/config/schema.js';
import { ControlLoop } from '../vmm/control/control-loop.js';
import { STARTS } from '../vmm/control/events.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const;

/** The first commands of a monitor that has a VM from the start. */
export type Start = (loop: ControlLoop) => Promise<unknown>;

export const booting =
  (config: VmConfig): Start =>
  (loop) =>
    Promise.all([loop.send('vm.create', config), loop.send('vm.boot')]);

async function announcePtys(loop: ControlLoop): Promise<void> {
  if (loop.config?.serial.mode !== 'Pty' && loop.config?.console.mode !== 'Pty') return;
  const { config } = await loop.send('vm.info');
  for (const name of ['serial', 'console'] as const) {
    const { mode, file } = config[name];
    if (mode === 'Pty' && file) log.notice(`${name} is on ${file}`);
  }
}

/** The console's process can be killed, so it is the monitor that holds the terminal's settings. */
function attendToConsole(loop: ControlLoop): void {
  let raw: Disposable | undefined;
  loop.events.subscribe(({ source, event, properties }) => {
    const starts = STARTS.includes(event);
    if (starts && loop.config?.console.mode === 'Tty') raw = rawTerminal(0);
    // By now no device is left that could change the terminal again.
    if (event === 'shutdown') raw?.[Symbol.dispose]();
    log.info([source, event, ...Object.values(properties ?? {})].join(' '));
    // The VM may be gone again before its turn comes.
    if (starts) announcePtys(loop).catch(() => undefined);
  });
}

/** Settles when the monitor has no more to do. Later signals do not cut its shutdown short. */
function whenDone(loop: ControlLoop, cleanup: Cleanup, outlivesGuest: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    const stop = (): void => resolve();
    for (const signal of STOP_SIGNALS) {
      process.on(signal, stop);
      cleanup.defer(() => process.off(signal, stop));
    }
    loop.onGuestExit(({ failure }) => {
      if (outlivesGuest && failure) log.error(failure);
      else if (failure) reject(failure);
      else if (!outlivesGuest) stop();
    });
    loop.events.subscribe({
      next({ event }) {
        // A VM that has moved on leaves nothing to ask about.
        if (event === 'migration-finished') loop.send('vm.info').catch(stop);
      },
      complete: stop,
    });
  });
}

/** Runs until the guest powers off or leaves, or a command or a signal says to stop. */
export async function runMonitor(
  control: ControlLoop,
  start: Start | undefined,
  outlivesGuest = false,
): Promise<void> {
  using cleanup = new Cleanup();
  await using loop = control;
  attendToConsole(loop);
  const done = whenDone(loop, cleanup, outlivesGuest);
  await Promise.race([done, start?.(loop).then(() => done) ?? done]);
}

/** Boots a VM on this terminal, with no API, and returns when it has stopped. */
export function runVm(config: VmConfig): Promise<void> {
  return runMonitor(new ControlLoop(), booting(config));
}
