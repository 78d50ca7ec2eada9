import { realpathSync, watch } from 'node:fs';
import { basename, dirname } from 'node:path';

/** An editor saves in several steps. */
const QUIET_MS = 50;

/** Calls back after each save of a file, also by an editor that puts a new file in its place. */
export function watchModule(path: string, onSave: () => void): Disposable {
  const file = realpathSync(path);
  let timer: NodeJS.Timeout | undefined;
  const watcher = watch(dirname(file), { persistent: false }, (_, name) => {
    if (name !== basename(file)) return;
    clearTimeout(timer);
    timer = setTimeout(onSave, QUIET_MS);
  });
  // Its folder has gone, and there will be no more saves.
  watcher.on('error', () => undefined);
  return {
    [Symbol.dispose]() {
      clearTimeout(timer);
      watcher.close();
    },
  };
}
