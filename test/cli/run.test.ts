import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { probeKvm } from 'belltrap/vmm';
import { needs } from '../helpers/needs.js';
import { belltrap, CLI, launch, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { pvhElf, x86 } from '../vmm/fakes.js';

const GUEST = ['--kernel', `${ROOT}dist/guest.elf`];

function workspace() {
  const cwd = scratch();
  writeFileSync(join(cwd, 'disk'), Buffer.alloc(2 ** 20));
  writeFileSync(join(cwd, 'log'), 'from before');
  writeFileSync(join(cwd, 'linux'), pvhElf(x86.forever(), { linux: true }));
  const contents = () =>
    readdirSync(cwd).map((name) => [name, readFileSync(join(cwd, name), 'latin1')]);
  /** Runs a command that must fail with one line, and change no file. */
  async function refused(args) {
    const before = contents();
    const { status, stderr, stdout } = await belltrap(['run', ...args], { cwd }).exited;
    expect([stdout, stderr]).toEqual(['', expect.stringMatching(/^belltrap: .*\n$/)]);
    expect(contents()).toEqual(before);
    return `${status} ${stderr}`;
  }
  return { cwd, refused };
}

const OUTPUTS = ['--serial', 'file=log', '--console', 'file=new'];
const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ').map(Number);

test('the help fits a terminal and has an example', async () => {
  const { status, stdout } = await belltrap(['run', '--help']).exited;
  expect([status, stdout]).toEqual([0, expect.stringMatching(/--component[^]*Example/)]);
  expect(stdout).not.toMatch(/.{81}/);
});

test.each([
  [[], /^2 .*nothing to boot/],
  [[...GUEST, '--memroy', 'size=1G'], /^2 .*did you mean --memory/],
  [['--kernel', 'disk'], /^1 .*kernel disk is neither a bzImage nor an ELF/],
  [[...GUEST, '--memory', 'size=1M'], /^1 .*too small/],
])('%j is refused before anything starts', async (args, message) => {
  expect(await workspace().refused([...args, ...OUTPUTS])).toMatch(message);
});

test.for([
  [['--disk', 'path=disk', 'path=absent'], /^1 .*absent/],
  [['--component', 'module=absent.js'], /^[12] .*absent\.js/],
  [['--memory', 'size=8G', '--cpus', 'max_phys_bits=32'], /^2 .*32 address bits/],
])('%j is refused before the guest starts', async ([args, message], t) => {
  needs(t, '/dev/kvm');
  expect(await workspace().refused([...GUEST, ...args, ...OUTPUTS])).toMatch(message);
});

test('a host that cannot run Linux says so at once', async (t) => {
  const { problem } = probeKvm();
  if (!problem) t.skip('this host runs Linux');
  expect(await workspace().refused(['--kernel', 'linux', '--hypervisor', 'kvm'])).toBe(
    `1 belltrap: ${problem}\n`,
  );
});

test('bare flags run a guest, with both of its consoles on standard output', async (t) => {
  needs(t, '/dev/kvm');
  const { cwd } = workspace();
  const run = belltrap([...GUEST, '--disk', 'path=disk', '--serial', 'tty'], { cwd });
  expect(await run.exited).toMatchObject({ status: 0, stderr: '' });
  expect(run.output.stdout).toMatch(/hello over the UART[^]*done/);
  expect(run.output.stdout).toMatch(/console/);
});

test('an image in use is refused, and SIGTERM leaves no process or socket', async (t) => {
  needs(t, '/dev/kvm');
  const { cwd, refused } = workspace();
  const sockets = scratch();
  const flags = [...GUEST, '--cmdline', 'program=idle', '--disk', 'path=disk'];
  const ends = ['--serial', `socket=${sockets}/serial`, '--console', 'pty'];
  const first = belltrap(['run', ...flags, ...ends], { cwd });
  await vi.waitFor(() => expect(first.output.stderr).toMatch(/console is on \/dev\/pts/), 30_000);
  expect(await refused([...flags, ...OUTPUTS])).toMatch(/^1 .*disk.* in use/);
  const devices = childrenOf(first.child.pid);
  // Three devices, each with its warden.
  expect([devices.length, readdirSync(sockets)]).toEqual([6, ['serial']]);
  first.child.kill('SIGTERM');
  expect([(await first.exited).status, readdirSync(sockets)]).toEqual([0, []]);
  for (const pid of devices) expect(() => process.kill(pid, 0)).toThrow(/ESRCH/);
});

test('the terminal is raw while the guest runs, and is restored', async (t) => {
  needs(t, '/dev/kvm', 'script');
  const shell = `stty -g
    "${process.execPath}" "${CLI}" run --kernel "${GUEST[1]}" --cmdline program=idle -v 2>log </dev/tty &
    until grep -q booted log; do sleep 0.05; done
    stty -g; kill $!; wait; stty -g`;
  const options = { cwd: scratch(), env: { ...process.env, SHELL: '/bin/sh' } };
  const { stdout } = await launch('script', ['-qec', shell, '/dev/null'], options).exited;
  const [before, during, after] = stdout.match(/^[\da-f:]{20,}/gm);
  expect(during).not.toBe(before);
  expect(after).toBe(before);
});
