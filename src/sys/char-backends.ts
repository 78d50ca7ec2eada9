import { closeSync, constants, existsSync, fstatSync, ftruncateSync } from 'node:fs';
import { openSync, rmSync } from 'node:fs';
import { duplicate } from './fd.js';
import { FdWatcher } from './fd-watcher.js';
import { Poll, pollNow, StreamPort } from './stream-port.js';
import { openPty, rawTerminal, windowSize, type WindowSize } from './terminal.js';
import { acceptUnix, listenUnix } from './unix-socket.js';

/** Whoever is at the host's side. The receiver owns the ports. */
export interface Peer {
  readonly input?: StreamPort;
  readonly output?: StreamPort;
  /** For a peer that can be followed by another: asks for the next one. */
  readonly next?: () => void;
  /** Unread input outlives the ports, so they need not be read to the end before `next`. */
  readonly keepsInput?: boolean;
}

/** What differs between the modes of a character end. */
export interface CharBackend {
  readonly pty?: string;
  start(attach: (peer: Peer) => void, append: boolean): void;
  size?(): WindowSize | undefined;
  close(): void;
}

/** No event says that a pseudo-terminal has been opened, so it is looked at this often. */
const PTY_POLL_MS = 100;

function duplexPeer(fd: number, next: () => void): Peer {
  return { input: new StreamPort(fd), output: new StreamPort(duplicate(fd)), next };
}

/** This process's standard input and output. */
export function ttyBackend(readsInput: boolean): CharBackend {
  let raw: Disposable | undefined;
  return {
    start(attach) {
      if (readsInput) raw = rawTerminal(0);
      const input = readsInput ? StreamPort.standard(0) : undefined;
      attach({ input, output: StreamPort.standard(1) });
    },
    size: () => windowSize(1) ?? windowSize(0),
    close: () => raw?.[Symbol.dispose](),
  };
}

/** A new pseudo-terminal, which users may open and close at will. */
export function ptyBackend(): CharBackend {
  const { master, path } = openPty();
  let timer: NodeJS.Timeout | undefined;
  return {
    pty: path,
    start(attach) {
      const next = (): void => void (timer = setTimeout(look, PTY_POLL_MS));
      const look = (): void => {
        // A visitor who has already left may have left input behind.
        if (pollNow(master, Poll.In) === Poll.HangUp) next();
        else attach({ ...duplexPeer(duplicate(master), next), keepsInput: true });
      };
      look();
    },
    size: () => windowSize(master),
    close() {
      clearTimeout(timer);
      closeSync(master);
    },
  };
}

/** Output only. The file is emptied by `start`; without that it is left as it was found. */
export function fileBackend(path: string): CharBackend {
  const { O_WRONLY, O_CREAT, O_APPEND, O_NONBLOCK, O_NOCTTY } = constants;
  let unwanted = !existsSync(path);
  const fd = openSync(path, O_WRONLY | O_CREAT | O_APPEND | O_NONBLOCK | O_NOCTTY);
  return {
    start(attach, append) {
      unwanted = false;
      if (!append && fstatSync(fd).isFile()) ftruncateSync(fd);
      attach({ output: new StreamPort(duplicate(fd)) });
    },
    close() {
      closeSync(fd);
      if (unwanted) rmSync(path, { force: true });
    },
  };
}

/** A Unix socket that serves one client after another. */
export function socketBackend(path: string): CharBackend {
  const listener = listenUnix(path);
  let watcher: FdWatcher | undefined;
  return {
    start(attach) {
      const next = (): void => void watcher?.want({ readable: true });
      const accept = (): void => {
        const client = acceptUnix(listener);
        if (client === undefined) return;
        watcher?.want({});
        attach(duplexPeer(client, next));
      };
      watcher = new FdWatcher(listener, accept);
      next();
      accept();
    },
    close() {
      watcher?.[Symbol.dispose]();
      closeSync(listener);
      rmSync(path, { force: true });
    },
  };
}
