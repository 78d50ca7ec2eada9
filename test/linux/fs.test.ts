import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { FAST_BOOT, linuxGuest, runInLab } from '../helpers/lab/index.js';
import { ProcessSession } from '../helpers/lab/session.js';
import { needs } from '../helpers/needs.js';
import { ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';
import { describeTree, makeTree } from './fs-tree.js';

const HOST_SIDE = 'test/linux/fs.lab.js';
const CMDLINE = `console=ttyS0 ${FAST_BOOT}`;

async function prepare(t) {
  needs(t, 'qemu-system-x86_64', '/usr/bin/tar', '/usr/bin/git', '/usr/bin/fio');
  const tree = scratch();
  makeTree(tree);
  const tar = ['-c', '--format=posix', '--owner=0', '--group=0', '-C', tree, '.'];
  const guest = await linuxGuest({
    modules: ['virtiofs'],
    files: { '/tree.tar': execFileSync('tar', tar, { maxBuffer: 2 ** 23 }) },
    script: readFileSync(new URL('fs-guest.sh', import.meta.url), 'utf8'),
  });
  const expected = {
    unpack: 'ok',
    tree: JSON.stringify(describeTree(tree)),
    git: 'ok',
    fio: 'ok',
    read_only: 'touch: /usr/new: Read-only file system',
    functions: 'count slow time uuid 1 worth the wait 2',
    old_handle: expect.stringMatching(/Bad file descriptor|Stale file handle/),
    killed: 'before new',
    remount: 'ok',
    left: expect.not.stringContaining('belltrap'),
  };
  return { guest, expected };
}

test('under QEMU, Linux unpacks a tree, runs git and fio, outlives a kill and reboots', async (t) => {
  const { guest, expected } = await prepare(t);
  const cwd = scratch();
  const args = ['Qemu', guest.elf, guest.initramfs, `${CMDLINE} fio_size=1M git_paths=. pace=0.1`];
  const settings = { cwd, timeout: 300_000, echo: Boolean(process.env.LAB_LOG) };
  const host = new ProcessSession(process.execPath, [ROOT + HOST_SIDE, ...args], settings);
  onTestFinished(() => host.kill());
  expect(await host.exited(), host.log).toBe(0);
  expect(host.results, host.log).toMatchObject({ ...expected, memory: 'ok', rebooted: 'script' });
  execFileSync('git', ['fsck', '--strict'], { cwd: `${cwd}/work` });
});

test('on our monitor it does too, and a live replacement keeps open files working', async (t) => {
  const { guest, expected } = await prepare(t);
  const { results, log } = await runInLab({
    node: HOST_SIDE,
    args: ['Kvm', guest.elf, 'initramfs', `${CMDLINE} fio_size=256k git_paths=script pace=2`],
    files: { initramfs: guest.initramfs },
  });
  expect(results, log).toMatchObject({
    ...expected,
    new_process: 'true',
    replace_load: '0',
    replaced: 'before after before after held',
  });
});
