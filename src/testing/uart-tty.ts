import type { Uart16550 } from './uart.js';

const [BACKSPACE, LINE_FEED, CARRIAGE_RETURN, DELETE] = [0x08, 0x0a, 0x0d, 0x7f];

/** Text over a `Uart16550`, as a terminal wants it. */
export class Uart16550Tty {
  private previous = 0;

  constructor(readonly uart: Uart16550) {}

  /** A newline goes out as CR LF, and a backspace or delete rubs out the character before it. */
  write(text: string): Promise<void> {
    const shown = text.replace(/\r?\n/g, '\r\n').replace(/[\b\x7f]/g, '\b \b');
    return this.uart.send(Buffer.from(shown));
  }

  /** A line that ends in CR, LF or both, with its backspaces applied. */
  async readLine(): Promise<string> {
    const line: number[] = [];
    for (;;) {
      const byte = (await this.uart.receive(1))[0]!;
      const endOfLast = byte === LINE_FEED && this.previous === CARRIAGE_RETURN;
      this.previous = byte;
      if (endOfLast) continue;
      if (byte === LINE_FEED || byte === CARRIAGE_RETURN) return Buffer.from(line).toString();
      if (byte !== BACKSPACE && byte !== DELETE) line.push(byte);
      // A character's later bytes in UTF-8 all start with the bits 10.
      else while (((line.pop() ?? 0) & 0xc0) === 0x80);
    }
  }
}
