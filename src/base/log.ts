import { writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { messageOf } from './errors.js';

/** Escapes control characters, so that a guest's or a user's text cannot drive the terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (character) => {
    const code = character.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code.padStart(4, '0')}` : `\\x${code.padStart(2, '0')}`;
  });
}

/** Writes one line per message to standard error. */
export class Logger {
  /** 0 shows warnings and errors, 1 adds information and stack traces, 2 adds debugging. */
  static verbosity = 0;
  /** Where every logger of this process writes. */
  static fd = 2;

  private readonly warned = new Set<string>();

  constructor(private readonly name: string) {}

  error(error: unknown): void {
    this.write(messageOf(error));
    if (Logger.verbosity === 0 || !(error instanceof Error)) return;
    for (const line of error.stack?.split('\n').slice(1) ?? []) this.write(line);
  }

  warn(message: string): void {
    this.write(`warning: ${message}`);
  }

  /** For what a guest can repeat at will: only the first warning under `key` is written. */
  warnOnce(key: string, message: string): void {
    if (!this.warned.has(key)) this.warn(message);
    this.warned.add(key);
  }

  /** Always shown: something that the user did not ask for but should know. */
  notice(message: string): void {
    this.write(message);
  }

  info(message: string): void {
    if (Logger.verbosity >= 1) this.write(message);
  }

  debug(message: string): void {
    if (Logger.verbosity >= 2) this.write(message);
  }

  private write(message: string): void {
    // A terminal that a guest's console holds in raw mode needs the carriage return.
    const end = isatty(Logger.fd) ? '\r\n' : '\n';
    try {
      writeSync(Logger.fd, `${printable(`${this.name}: ${message}`)}${end}`);
    } catch {
      // A closed or full log must not stop a device.
    }
  }
}

export const log = new Logger('belltrap');
