// Runs Linux with its virtio console on a terminal, as a user would.
import { writeFileSync } from 'node:fs';
import { LAB_DEADLINE_MS, ProcessSession, report } from '../helpers/lab/inside.js';

const [kernel, cmdline] = process.argv.slice(2);
const guest = `--kernel '${kernel}' --initramfs initramfs --cmdline '${cmdline}' --memory size=256M`;
writeFileSync(
  'session.sh',
  `stty rows 31 cols 101; tty > terminal; stty -g > before
  node "$CHECKOUT/dist/cli.cjs" run ${guest}; status=$?
  stty -g | cmp - before && exit $status`,
);
const options = { timeout: LAB_DEADLINE_MS, echo: true };
const terminal = new ProcessSession('script', ['-qec', 'sh session.sh', '/dev/null'], options);

terminal.send('typed-ahead\n');
await terminal.result('size');
await new ProcessSession('sh', ['-c', 'stty -F $(cat terminal) rows 50 cols 132']).exited();
await terminal.expect('paste now');
terminal.send('0123456789abcde\n'.repeat(8192));
report('status', await terminal.exited());
