import { join } from 'node:path';
import { afterAll, onTestFinished, TestRunner } from 'vitest';
import { FAST_BOOT, labFolder } from './guest.js';
import { Qmp } from './qmp.js';
import { ProcessSession } from './session.js';

const machines = [];
afterAll(() => machines.forEach((machine) => machine.kill()));

/** QEMU, with the guest's first serial port as the session. */
class QemuSession extends ProcessSession {
  #socket;
  #timeout;
  #qmp;

  constructor(args, timeout) {
    const socket = join(labFolder(), 'qmp');
    const fixed = ['-nodefaults', '-display', 'none', '-serial', 'stdio'];
    const qmp = ['-qmp', `unix:${socket},server=on,wait=off`];
    const options = { timeout, echo: Boolean(process.env.LAB_LOG) };
    super('qemu-system-x86_64', ['-accel', 'tcg', ...fixed, ...qmp, ...args], options);
    this.#socket = socket;
    this.#timeout = timeout;
  }

  /** The connection to QMP, with `execute(command, args)` and `event(name)`. */
  qmp() {
    const gone = () => this.closed().then(() => Promise.reject(this.error('QEMU has exited')));
    return (this.#qmp ??= Promise.race([Qmp.connect(this.#socket, this.#timeout), gone()]));
  }

  /** Waits for power-off and gives the results. Fails unless the script ended with status 0. */
  async finished() {
    const status = await this.exited();
    const { exit, ...results } = this.results;
    if (status !== 0) throw this.error(`QEMU ended with ${status}`);
    if (exit !== '0') throw this.error(`the script ended with ${exit ?? 'no status'}`);
    return results;
  }
}

/** Starts QEMU's software CPU. It is killed when the test ends, and a failed test shows its log. */
export function startQemu(args, { timeout = 180_000 } = {}) {
  const machine = new QemuSession(args, timeout);
  machines.push(machine);
  if (TestRunner.getCurrentTest()) {
    onTestFinished(({ task }) => {
      machine.kill();
      const unexplained = task.result?.errors?.some((e) => !e.message.includes('--- log ---'));
      if (unexplained) console.log(machine.error('QEMU:').message);
    });
  }
  return machine;
}

/** Boots a `linuxGuest` under QEMU, in shared memory as vhost-user needs. `memory` is in MiB. */
export function bootQemu(
  guest,
  { args = [], cmdline = '', memory = 512, cpus = 1, cpu = 'qemu64,+rdrand', timeout } = {},
) {
  return startQemu(
    [
      ...['-machine', 'pc,memory-backend=ram', '-cpu', cpu, '-smp', `${cpus}`, '-m', `${memory}M`],
      ...['-object', `memory-backend-memfd,id=ram,size=${memory}M,share=on`],
      ...['-kernel', guest.elf, '-initrd', guest.initramfs],
      ...['-append', `console=ttyS0 ${FAST_BOOT} ${cmdline}`, ...args],
    ],
    { timeout },
  );
}
