// Plain JavaScript with no dependencies, so that it also runs inside the lab.
import { spawn } from 'node:child_process';

const FATAL = /Kernel panic - not syncing.*\n|\bBUG: .*\n/;
const LOG_TAIL = 12_000;
/** For a lab and all that runs in it. Its speed varies threefold with the host's load. */
export const LAB_DEADLINE_MS = 900_000;

const endOfLines = (text) => text.lastIndexOf('\n') + 1;

/** A conversation with a console. Every wait fails, with the log, at a panic or the deadline. */
export class Session {
  /** All output so far, without carriage returns. */
  log = '';
  #cursor = 0;
  /** What a second stream has said, and the log has yet to take. */
  #aside = '';
  #ended = false;
  #failure;
  #waiters = new Set();
  #input;
  #timer;

  /** Talks over a duplex stream, or over `output` and `input`. `echo` copies the log to stdout. */
  constructor(output, input = output, { timeout = 120_000, echo = false } = {}) {
    this.#input = input;
    this.echo = echo;
    this.#timer = setTimeout(() => this.fail(`still running after ${timeout} ms`), timeout).unref();
    // The far end may go at any time; a wait that suffers from it reports it.
    input.on('error', () => {});
    if (output) this.listen(output).on('close', () => this.end());
  }

  /** Adds a stream's text to the log. */
  listen(stream) {
    return stream.setEncoding('utf8').on('data', (data) => this.#hear(data));
  }

  /** Adds a second stream's lines between those of the first, so that neither breaks the other's. */
  listenAside(stream) {
    stream.setEncoding('utf8').on('data', (data) => {
      this.#aside += data;
      this.#hear('');
    });
  }

  #hear(data) {
    const gap = endOfLines(data);
    const betweenLines = gap > 0 || endOfLines(this.log) === this.log.length;
    const aside = betweenLines ? this.#aside.slice(0, endOfLines(this.#aside)) : '';
    this.#aside = this.#aside.slice(aside.length);
    this.#append(data.slice(0, gap) + aside + data.slice(gap));
  }

  #append(text) {
    const lineStart = endOfLines(this.log);
    this.log += text.replaceAll('\r', '');
    const lines = this.log.slice(lineStart, endOfLines(this.log));
    // Whole lines only, since other sessions and `report` write there too.
    if (this.echo && lines) process.stdout.write(lines);
    const fatal = FATAL.exec(lines);
    if (fatal) this.fail(`the guest crashed: ${fatal[0].trim()}`);
    this.#notify();
  }

  send(text) {
    this.#input.write(text);
  }

  /** Waits for a string or pattern to appear after the previous match, and gives the match. */
  expect(pattern) {
    const literal = () => new RegExp(pattern.replace(/[^\w\s]/g, '\\$&'));
    const regex = typeof pattern === 'string' ? literal() : pattern;
    return this.until(`waiting for ${pattern}`, () => {
      const match = regex.exec(this.log.slice(this.#cursor));
      if (match) this.#cursor += match.index + match[0].length;
      return match;
    });
  }

  /** Waits for a `report` or `check` with this name, and gives its value. */
  async result(name) {
    await this.until(`waiting for result ${name}`, () => name in this.results);
    return this.results[name];
  }

  /** What `report` and `check` have printed so far, by name. */
  get results() {
    const lines = this.log.matchAll(/@@([\w./-]+)=(.*?)@@\n/g);
    return Object.fromEntries([...lines].map(([, name, value]) => [name, value]));
  }

  /** Waits for the output to end. */
  async closed() {
    await this.until('waiting for the end', () => this.#ended);
  }

  /** An error that shows the end of the log. */
  error(reason) {
    const tail = (this.log + this.#aside).slice(-LOG_TAIL);
    return new Error(`${reason}\n--- log ---\n${tail}\n--- end of log ---`);
  }

  fail(reason) {
    this.#failure ??= reason;
    this.#notify();
  }

  end() {
    this.#append(this.#aside);
    this.#aside = '';
    if (this.echo && endOfLines(this.log) < this.log.length) {
      console.log(this.log.slice(endOfLines(this.log)));
    }
    this.#ended = true;
    clearTimeout(this.#timer);
    this.#notify();
  }

  #notify() {
    for (const waiter of this.#waiters) waiter();
  }

  /** Waits for `condition` to give something, looking whenever there is new output. */
  until(doing, condition) {
    return new Promise((resolve, reject) => {
      const look = () => {
        const value = !this.#failure && condition();
        if (!value && !this.#failure && !this.#ended) return;
        this.#waiters.delete(look);
        if (value) resolve(value);
        else reject(this.error(`${doing}: ${this.#failure ?? 'the output ended'}`));
      };
      this.#waiters.add(look);
      look();
    });
  }
}

/** A session with a program's standard streams. The program is killed when the session fails. */
export class ProcessSession extends Session {
  constructor(command, args, { timeout, echo, ...options } = {}) {
    const child = spawn(command, args, options);
    super(undefined, child.stdin, { timeout, echo });
    this.child = child;
    this.listen(child.stdout);
    this.listenAside(child.stderr);
    const kill = () => this.kill();
    process.on('exit', kill);
    child.on('error', (error) => this.fail(error.message));
    child.on('close', () => {
      process.off('exit', kill);
      this.end();
    });
  }

  /** Waits for the program to end, and gives its exit status or the signal's name. */
  async exited() {
    await this.closed();
    return this.child.exitCode ?? this.child.signalCode;
  }

  kill() {
    this.child.kill('SIGKILL');
  }

  fail(reason) {
    super.fail(reason);
    this.kill();
  }
}
