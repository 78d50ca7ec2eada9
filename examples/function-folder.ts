// A folder whose files are made by functions, each time that the guest opens one.
//
//   host:  belltrap run … --component module=examples/function-folder.ts
//   guest: mount -t virtiofs functions /mnt && cat /mnt/time
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { defineDevice } from 'belltrap';
import { type FileSystem, FileType, fsDevice } from 'belltrap/devices/fs';

let opened = 0;

const files = new Map<string, () => string | Promise<string>>([
  ['time', () => new Date().toISOString()],
  ['uuid', () => randomUUID()],
  ['count', () => String(++opened)],
  ['slow', () => sleep(100, 'worth the wait')],
]);

const folder: FileSystem = {
  stat(path) {
    if (path === '/') return { mode: FileType.Folder | 0o555 };
    return files.has(path.slice(1)) ? { mode: FileType.File | 0o444 } : undefined;
  },
  list: () => files.keys(),
  open: async (path) => `${await files.get(path.slice(1))!()}\n`,
};

export default defineDevice((_, { log }) => fsDevice(folder, { tag: 'functions', log }));
