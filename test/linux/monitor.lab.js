// Runs each case of monitor.test.ts under `belltrap run`, and holds up the host's side of its talk.
import { uptime } from 'node:os';
import { belltrap, connectSession, LAB_DEADLINE_MS, report } from '../helpers/lab/inside.js';

/** Before the lab's own, so that a guest that hangs still has its logs printed. */
const DEADLINE_MS = LAB_DEADLINE_MS - 30_000;
// Each log is printed whole afterwards, so that one console cannot break a line of the other.
const quiet = () => ({ echo: false, timeout: Math.round(DEADLINE_MS - 1000 * uptime()) });

for (const { name, flags, onTty } of JSON.parse(process.argv[2])) {
  const other = onTty === 'serial' ? 'console' : 'serial';
  const ends = [`--${onTty}`, 'tty', `--${other}`, 'socket=end.sock'];
  const monitor = belltrap(['run', ...flags, ...ends], quiet());
  const failed = monitor.exited().then((status) => {
    throw monitor.error(`the monitor ended early, with ${status}`);
  });
  const socket = await Promise.race([connectSession('end.sock', quiet()), failed]);
  const [ttyS0, hvc0] = onTty === 'serial' ? [monitor, socket] : [socket, monitor];
  try {
    // On the first boot, and again after the reboot.
    for (const boot of [1, 2]) {
      await ttyS0.expect('ttyS0?');
      ttyS0.send(`serial-${boot}\n`);
      await hvc0.expect('hvc0?');
      hvc0.send(`console-${boot}\n`);
    }
    report(`${name}.status`, await monitor.exited());
    await socket.closed();
  } finally {
    console.log(`${ttyS0.log}\n${hvc0.log}`);
  }
}
