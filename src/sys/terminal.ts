import { closeSync, constants, openSync } from 'node:fs';
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { ioctl } from './fd.js';
import { rawSyscall } from './syscall.js';

const tryIoctl = rawSyscall('ioctl');

// asm-generic/ioctls.h and termbits.h
const [TCGETS, TCSETS, TIOCGWINSZ] = [0x5401, 0x5402, 0x5413];
const [TIOCGPTN, TIOCSPTLCK] = [0x8004_5430, 0x4004_5431];
/** IGNBRK, BRKINT, PARMRK, ISTRIP, INLCR, IGNCR, ICRNL and IXON. */
const INPUT_PROCESSING = 0x5eb;
/** ISIG, ICANON, ECHO, ECHONL and IEXTEN. */
const LINE_EDITING = 0x804b;
const OPOST = 1;

const Termios = struct({
  input: field.u32,
  output: field.u32,
  control: field.u32,
  local: field.u32,
  discipline: field.u8,
  signalKeys: field.pad(5),
  timeout: field.u8,
  minimum: field.u8,
  otherKeys: field.pad(12),
});
const WinSize = struct({ rows: field.u16, columns: field.u16, pixels: field.pad(4) });

/** A terminal's size in characters. */
export interface WindowSize {
  readonly columns: number;
  readonly rows: number;
}

/** Nothing if `fd` is no terminal, or nobody has given it a size. */
export function windowSize(fd: number): WindowSize | undefined {
  const bytes = Buffer.alloc(WinSize.size);
  tryIoctl(fd, TIOCGWINSZ, bytes);
  const { columns, rows } = WinSize.read(bytes);
  return columns > 0 && rows > 0 ? { columns, rows } : undefined;
}

/** Gives the settings from before, unless `fd` is no terminal or was raw already. */
function makeRaw(fd: number, outputFlagsToClear: number): Buffer | undefined {
  const before = Buffer.alloc(Termios.size);
  if (tryIoctl(fd, TCGETS, before) < 0) return undefined;
  const { input, output, local } = Termios.read(before);
  const raw = Buffer.from(before);
  Termios.write(raw, 0, {
    input: input & ~INPUT_PROCESSING,
    output: output & ~outputFlagsToClear,
    local: local & ~LINE_EDITING,
    timeout: 0,
    minimum: 1,
  });
  return raw.equals(before) || tryIoctl(fd, TCSETS, raw) < 0 ? undefined : before;
}

/**
 * Passes every key through, Ctrl-C too, until the result is disposed or the process exits. It does
 * nothing if `fd` is no terminal or is raw already, so the first holder is the one that restores.
 */
export function rawTerminal(fd: number): Disposable {
  let before = makeRaw(fd, 0);
  const restore = (): void => {
    if (before) tryIoctl(fd, TCSETS, before);
    before = undefined;
    process.off('exit', restore);
  };
  process.on('exit', restore);
  return { [Symbol.dispose]: restore };
}

/** The path that a user opens. */
export function ptyPath(master: number): string {
  const word = new Uint32Array(1);
  ioctl(master, TIOCGPTN, word);
  return `/dev/pts/${word[0]!}`;
}

/** A new raw pseudo-terminal: its non-blocking master, and its path. */
export function openPty(): { master: number; path: string } {
  const flags = constants.O_RDWR | constants.O_NOCTTY | constants.O_NONBLOCK;
  const master = openSync('/dev/ptmx', flags);
  try {
    ioctl(master, TIOCSPTLCK, new Uint32Array(1));
    const path = ptyPath(master);
    makeRaw(master, OPOST);
    // Only after a first visit does the master report a hang-up while nobody is there.
    closeSync(openSync(path, flags));
    return { master, path };
  } catch (error) {
    closeSync(master);
    throw error;
  }
}
