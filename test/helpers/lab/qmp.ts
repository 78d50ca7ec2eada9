import { connectSession } from './inside.js';

/** A client of QEMU's machine protocol. Await each call before the next. */
export class Qmp {
  #session;
  #lastId = 0;
  #eventsTaken = {};

  static async connect(path, timeout) {
    const qmp = new Qmp();
    qmp.#session = await connectSession(path, { timeout, echo: false });
    await qmp.execute('qmp_capabilities');
    return qmp;
  }

  /** Gives what the command returns, or throws QEMU's error. */
  async execute(command, args = {}) {
    const id = `call-${++this.#lastId}`;
    this.#session.send(`${JSON.stringify({ execute: command, arguments: args, id })}\n`);
    const [line] = await this.#session.expect(new RegExp(`.*"id": "${id}".*\n`));
    const reply = JSON.parse(line);
    if (reply.error) throw new Error(`${command}: ${reply.error.desc}`);
    return reply.return;
  }

  /** The next event of this name, which may have come already. */
  async event(name) {
    const index = (this.#eventsTaken[name] = (this.#eventsTaken[name] ?? -1) + 1);
    const pattern = new RegExp(`^.*"event": "${name}".*\n`, 'gm');
    const find = () => this.#session.log.match(pattern)?.[index];
    return JSON.parse(await this.#session.until(`waiting for event ${name}`, find));
  }
}
