// Runs a guest under `belltrap run`, and kills its disk's process each time that one has got going.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { belltrap, report } from '../helpers/lab/inside.js';

const [kills, ...flags] = process.argv.slice(2);
const monitor = belltrap(['run', ...flags, '--serial', 'tty', '--console', 'off']);
monitor.exited().then((status) => {
  report('status', status);
  process.exit(0);
});

function proc(path) {
  try {
    return readFileSync(`/proc/${path}`, 'latin1');
  } catch {
    return '';
  }
}

/** A block process that has not been killed, and has written this much. */
function busyDisk(killed, bytes) {
  const { pid } = monitor.child;
  const children = proc(`${pid}/task/${pid}/children`).split(' ');
  const written = (child) => Number(/wchar: (\d+)/.exec(proc(`${child}/io`))?.[1]);
  const isDisk = (child) => proc(`${child}/cmdline`).includes('device\0block');
  return children.find(
    (child) => child && !killed.has(child) && written(child) > bytes && isDisk(child),
  );
}

await monitor.expect('fio starts');
const killed = new Set();
for (;;) {
  const disk = busyDisk(killed, 50_000 + 20_000 * (killed.size % 7));
  if (disk && killed.size === Number(kills)) break;
  if (disk) {
    killed.add(disk);
    process.kill(Number(disk), 'SIGKILL');
    // The next one is busy with what was in flight even before it counts as started.
    await monitor.expect('has been restarted');
  }
  await sleep(100);
}
report('kills', killed.size);
monitor.send('enough\n');
