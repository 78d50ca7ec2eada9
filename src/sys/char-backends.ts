import { closeSync, constants, existsSync, fstatSync, ftruncateSync } from 'node:fs';
import { openSync } from 'node:fs';
import { duplicate } from './fd.js';
import { FdWatcher } from './fd-watcher.js';
import { ownFiles, removeOwnFile } from './own-files.js';
import { Poll, pollNow, StreamPort } from './stream-port.js';
import { openPty, ptyPath, rawTerminal, windowSize, type WindowSize } from './terminal.js';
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
  /** Another process is taking over. */
  release?(): void;
  size?(): WindowSize | undefined;
  close(): void;
}

/** Opens a descriptor, or finds it open from an earlier process: a device's `context.keep`. */
export type Keep = (name: string, open: () => number) => number;

/** No event says that a pseudo-terminal has been opened, so it is looked at this often. */
const PTY_POLL_MS = 100;

function duplexPeer(fd: number, next: () => void): Peer {
  return { input: new StreamPort(fd), output: new StreamPort(duplicate(fd)), next };
}

/** This process's standard input and output. */
export function ttyBackend(readsInput: boolean): CharBackend {
  let raw: Disposable | undefined;
  // Opened now: by `start`, the process may be confined.
  let ports: Peer | undefined = {
    input: readsInput ? StreamPort.standard(0) : undefined,
    output: StreamPort.standard(1),
  };
  return {
    start(attach) {
      if (readsInput) raw = rawTerminal(0);
      attach(ports!);
      ports = undefined;
    },
    size: () => windowSize(1) ?? windowSize(0),
    close() {
      for (const held of [raw, ports?.input, ports?.output]) held?.[Symbol.dispose]();
    },
  };
}

/** A new pseudo-terminal, which users may open and close at will. */
export function ptyBackend(keep: Keep = (_, open) => open()): CharBackend {
  const master = keep('pty', () => openPty().master);
  let timer: NodeJS.Timeout | undefined;
  return {
    pty: ptyPath(master),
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
  if (unwanted) ownFiles.paths.add(path);
  return {
    release: () => void (unwanted = false),
    start(attach, append) {
      unwanted = false;
      if (!append && fstatSync(fd).isFile()) ftruncateSync(fd);
      attach({ output: new StreamPort(duplicate(fd)) });
    },
    close() {
      closeSync(fd);
      if (unwanted) removeOwnFile(path);
    },
  };
}

/** A Unix socket that serves one client after another. */
export function socketBackend(path: string, keep?: Keep): CharBackend {
  const listener = keep?.('socket', () => listenUnix(path)) ?? listenUnix(path);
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
      if (!keep) removeOwnFile(path);
    },
  };
}
