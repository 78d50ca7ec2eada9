import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { withDeadline } from '../../base/deadline.js';
import { Listeners } from '../../base/listeners.js';
import { BelltrapError } from '../../base/errors.js';

/** QEMU answers only once every back end has, and hosts can be slow. */
const REPLY_MS = 60_000;

export class QemuError extends BelltrapError<'QEMU_FAILED'> {
  constructor(message: string) {
    super('QEMU_FAILED', message);
  }
}

export interface QmpEvent {
  readonly event: string;
  readonly data?: { readonly reason?: string };
}

interface QmpLine extends Partial<QmpEvent> {
  readonly id?: number;
  readonly error?: { readonly desc: string };
}

/** A client of QEMU's machine protocol, for commands whose result is of no interest. */
export class Qmp {
  private readonly lines = new Listeners<QmpLine>();
  private lastId = 0;

  /** `ended` rejects when QEMU has gone, and so does everything that waits. */
  constructor(
    private readonly stream: Duplex,
    private readonly ended: Promise<never>,
  ) {
    createInterface({ input: stream })
      .on('line', (line) => line.endsWith('}') && this.lines.emit(JSON.parse(line) as QmpLine))
      .on('error', () => undefined);
  }

  onEvent(listener: (event: QmpEvent) => void): Disposable {
    return this.lines.add((line) => line.event !== undefined && listener(line as QmpEvent));
  }

  async execute(command: string, parameters: object = {}): Promise<void> {
    const id = ++this.lastId;
    this.stream.write(`${JSON.stringify({ execute: command, arguments: parameters, id })}\n`);
    const { error } = await this.next(command, (line) => line.id === id);
    if (error) throw new QemuError(`QEMU refused ${command}: ${error.desc}`);
  }

  async event(name: string): Promise<void> {
    await this.next(name, (line) => line.event === name);
  }

  private async next(what: string, matches: (line: QmpLine) => boolean): Promise<QmpLine> {
    let found!: (line: QmpLine) => void;
    const line = new Promise<QmpLine>((resolve) => (found = resolve));
    const subscription = this.lines.add((each) => matches(each) && found(each));
    const late = (): Error => new QemuError(`QEMU is stuck at ${what}: is a back end missing?`);
    try {
      return await withDeadline(Promise.race([line, this.ended]), REPLY_MS, late);
    } finally {
      subscription[Symbol.dispose]();
    }
  }
}
