// Boots a VM, runs one command in it, prints the result, and exits with the command's status.
// The initramfs must start a shell on the console.
//
//   node scripts/run.js examples/run-command.ts KERNEL INITRAMFS 'uname -a'
import { createInterface } from 'node:readline';
import { Vm } from 'belltrap/vmm';

const [kernel, initramfs, command] = process.argv.slice(2);
if (command === undefined) throw new Error('usage: run-command.ts KERNEL INITRAMFS COMMAND');

await using vm = new Vm({
  payload: { kernel, initramfs, cmdline: 'console=hvc0 quiet no_timer_check' },
  memory: { size: 256 * 2 ** 20 },
});
await vm.boot();
const deadline = setTimeout(() => void vm.shutdown(), 120_000);

// The command travels in base64, so that none of its characters means anything to the console.
const decode = `echo ${Buffer.from(command).toString('base64')} | base64 -d`;
const script = `echo "@@ begin"; ${decode} | sh; printf '\\n@@ status %s\\n' $?\n`;

// What is typed before the shell is there can be lost, so knock until it answers.
const knocking = setInterval(() => vm.console.write('echo; echo "@@ ready"\n'), 500);
let output: string[] | undefined;
let sent = false;
process.exitCode = 1;
for await (const line of createInterface({ input: vm.console })) {
  const status = /^@@ status (\d+)$/.exec(line)?.[1];
  if (status !== undefined) {
    process.stdout.write(output?.join('\n') ?? '');
    process.exitCode = Number(status);
    break;
  }
  output?.push(line);
  if (line === '@@ begin') output = [];
  if (line === '@@ ready' && !sent) {
    clearInterval(knocking);
    sent = true;
    vm.console.write(script);
  }
}
clearInterval(knocking);
clearTimeout(deadline);
