// What a new user does, from the README alone: in an empty folder, with no root, compiler or KVM.
import { chownSync, existsSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { extractCode } from '../helpers/docs.js';
import { needs } from '../helpers/needs.js';
import { launch, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const NOBODY = 65_534;

async function shell(line, options) {
  const { status, stdout, stderr } = await launch('sh', ['-ec', line], {
    timeout: 300_000,
    ...options,
  }).exited;
  expect(status, `${line}\n${stdout}\n${stderr}`).toBe(0);
  return stdout + stderr;
}

test('the committed package builds from git, installs, and takes a stranger to a guest', async (t) => {
  needs(t, 'git', 'qemu-system-x86_64');
  const home = scratch();
  const outside = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|XDG_|VITEST)/.test(name)),
  );
  // npm installs from a git URL by packing it just so.
  await shell(`npm pack --silent 'git+file://${ROOT}'`, { cwd: home, env: outside });
  const [tarball] = readdirSync(home);
  await shell(
    `npx publint run --strict ${home}/${tarball}; npx attw --profile esm-only ${home}/${tarball}`,
    { cwd: ROOT },
  );

  const isRoot = process.getuid() === 0;
  if (isRoot) chownSync(home, NOBODY, NOBODY);
  const env = { ...outside, HOME: home, CC: 'false', NO_COLOR: '1', npm_config_audit: 'false' };
  const asUser = (line, cwd = home) =>
    shell(line, { cwd, env, ...(isRoot && { uid: NOBODY, gid: NOBODY }) });
  await asUser(`npm install ./${tarball}`);
  expect(existsSync(`${home}/node_modules/belltrap/proto/virtio_device.proto`)).toBe(true);
  expect(await asUser('npx belltrap demo')).toContain('Checked from the host');

  // A host that the built addon does not fit compiles its own, or says what is missing.
  await asUser('echo foreign > node_modules/belltrap/dist/native/belltrap.node');
  expect(await asUser('! npx belltrap demo')).toContain("run 'npm rebuild belltrap'");
  expect(await asUser('! npm rebuild belltrap')).toContain('install a C toolchain');
  await asUser('CC=cc npm rebuild belltrap');
  expect(await asUser('npx belltrap demo')).toContain('Checked from the host');

  const project = `${home}/my-device`;
  await asUser('npx belltrap new my-device && cd my-device && npm install');
  for (const page of ['README.md', 'docs/tutorial.md']) extractCode(page, project);
  expect(await asUser('npm run typecheck && npm test', project)).toMatch(/Test Files +3 passed/);
  expect(await asUser('npm run guest', project)).toContain('hello from TypeScript');
  const tutorial =
    "npx belltrap demo --linux --component module=./numbers.ts,size=4M --exec 'tail -n 1 /dev/vdb'";
  expect(await asUser(tutorial, project)).toContain('sector 8191');
});
