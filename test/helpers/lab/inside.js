// For Node scripts that `runInLab` runs.
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { LAB_DEADLINE_MS, ProcessSession, Session } from './session.js';

export { LAB_DEADLINE_MS, ProcessSession, Session };

const CLI = fileURLToPath(new URL('../../../dist/cli.cjs', import.meta.url));
const DEFAULTS = { timeout: LAB_DEADLINE_MS, echo: true };

/** Starts the command line. Its output joins the lab's log, and so do its guest's results. */
export function belltrap(args, options = {}) {
  return new ProcessSession(process.execPath, [CLI, ...args], { ...DEFAULTS, ...options });
}

/** A session with a Unix socket, such as that of `--serial socket=`, once it listens. */
export async function connectSession(path, options = {}) {
  const settings = { ...DEFAULTS, ...options };
  const deadline = Date.now() + settings.timeout;
  for (;;) {
    const socket = connect(path);
    try {
      await once(socket, 'connect');
      return new Session(socket, socket, settings);
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(100);
    }
  }
}

/** Puts a value, as one line of text, among the test's `results`. */
export function report(name, value) {
  const text = typeof value === 'string' ? value.replaceAll('\n', ' ') : JSON.stringify(value);
  console.log(`@@${name}=${text}@@`);
}
