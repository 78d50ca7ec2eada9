import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { patternSector, SECTOR_SIZE } from '../src/cli/demo-outcome.js';
import { ProcessSession } from './helpers/lab/session.js';
import { needs } from './helpers/needs.js';
import { CLI, ROOT } from './helpers/process.js';
import { scratch } from './helpers/scratch.js';

const HELLO = 'hello over the UART\n';

beforeEach((t) => needs(t, '/dev/kvm'));

function boot(transport, cmdline, disk) {
  const guest = ['--kernel', `${ROOT}dist/guest.elf`, '--cmdline', cmdline, '--memory', 'size=32M'];
  const devices = ['--serial', 'tty', '--console', 'off', ...(disk ? ['--disk', disk] : [])];
  const args = [CLI, 'run', ...guest, ...devices, '--transport', transport];
  const vm = new ProcessSession(process.execPath, args, { timeout: 50_000 });
  onTestFinished(() => vm.kill());
  return vm;
}

function blankImage() {
  const path = join(scratch(), 'disk.img');
  writeFileSync(path, '');
  truncateSync(path, 128 * SECTOR_SIZE);
  return path;
}

describe.each(['pci', 'mmio'])('the embedded guest over %s', (transport) => {
  test('verifies its disk, which the host finds as written, and powers off', async () => {
    const image = blankImage();
    const vm = boot(transport, 'program=disk count=128', `path=${image}`);
    await vm.expect(`transport: ${transport}\n`);
    await vm.expect('disk: round 128\ndone\n');
    expect(await vm.exited()).toBe(0);
    // Round n wrote sector 1 + n % 64.
    const rounds = Array.from({ length: 64 }, (_, i) => (i === 0 ? 128 : 64 + i));
    const expected = Buffer.concat(rounds.map((round) => patternSector(BigInt(round))));
    expect(
      readFileSync(image)
        .subarray(SECTOR_SIZE, 65 * SECTOR_SIZE)
        .equals(expected),
    ).toBe(true);
  });

  test('boots again after each reboot', async () => {
    const vm = boot(transport, 'program=reboot');
    await vm.expect(HELLO.repeat(5));
    expect(vm.child.exitCode).toBeNull();
  });

  test('boots again after a triple fault', async () => {
    const vm = boot(transport, 'program=triple-fault');
    expect((await vm.expect(HELLO.repeat(2))).index).toBe(0);
  });
});

test('the embedded guest times round trips', async () => {
  const vm = boot('pci', 'program=round-trips count=200', `path=${blankImage()}`);
  const [, p50, p99] = await vm.expect(/round trips: 200\n.*\np50 ns: (\d+)\np99 ns: (\d+)\ndone/);
  expect(Number(p50)).toBeGreaterThan(0);
  expect(Number(p99)).toBeGreaterThanOrEqual(Number(p50));
});

test('the embedded guest notices a disk that fails', async () => {
  const vm = boot('pci', 'program=disk-quiet', `path=${blankImage()},readonly=on`);
  expect((await vm.expect(/FAILED: (.*)\n/))[1]).toBe('the disk reported an error');
});
