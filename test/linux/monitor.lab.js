// Runs each case of monitor.test.ts under `belltrap run`, and holds up the host's side of its talk.
import { belltrap, connectSession, report } from '../helpers/lab/inside.js';

for (const { name, flags, onTty } of JSON.parse(process.argv[2])) {
  const started = Date.now();
  const other = onTty === 'serial' ? 'console' : 'serial';
  const monitor = belltrap(['run', ...flags, `--${onTty}`, 'tty', `--${other}`, 'socket=end.sock']);
  const failed = monitor.exited().then((status) => {
    throw monitor.error(`the monitor ended early, with ${status}`);
  });
  const ends = {
    [onTty]: monitor,
    [other]: await Promise.race([connectSession('end.sock'), failed]),
  };
  // On the first boot and again after the reboot.
  for (const boot of [1, 2]) {
    await ends.serial.expect('ttyS0?');
    ends.serial.send(`serial-${boot}\n`);
    await ends.console.expect('hvc0?');
    ends.console.send(`console-${boot}\n`);
  }
  report(`${name}.status`, await monitor.exited());
  console.log(`${name} took ${Date.now() - started} ms`);
}
