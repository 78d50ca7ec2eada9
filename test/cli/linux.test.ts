import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { cached } from '../../src/cli/linux/cache.js';
import { resolveModules } from '../../src/cli/linux/modules.js';
import { scratch } from '../helpers/scratch.js';

test('a cache entry is made once, whole, however many ask, and a failure leaves none', async () => {
  const home = scratch();
  vi.stubEnv('XDG_CACHE_HOME', home);
  onTestFinished(() => void vi.unstubAllEnvs());
  const broken = cached('entry', async (draft) => {
    writeFileSync(draft, 'half');
    throw new Error('cut off');
  });
  await expect(broken).rejects.toThrow('cut off');
  const make = vi.fn(async (draft) => writeFileSync(draft, 'whole', { flag: 'wx' }));
  const paths = await Promise.all([1, 2, 3].map(() => cached('entry', make)));
  expect(new Set(paths)).toEqual(new Set([join(home, 'belltrap', 'entry')]));
  expect(readFileSync(paths[0], 'utf8')).toBe('whole');
  expect(make).toHaveBeenCalledOnce();
});

test('modules come after what they depend on, once each, and built-in ones not at all', async () => {
  const kernel = { release: '1.0', modules: scratch() };
  mkdirSync(join(kernel.modules, 'kernel'));
  writeFileSync(join(kernel.modules, 'modules.builtin'), 'kernel/fs/ext4.ko\n');
  for (const [name, depends] of Object.entries({
    top: 'mid-dle,base',
    'mid-dle': 'base',
    base: '',
  }))
    writeFileSync(join(kernel.modules, 'kernel', `${name}.ko`), `\0depends=${depends}\0`);
  const modules = await resolveModules(kernel, ['top', 'ext4', 'mid_dle']);
  expect([...modules.keys()]).toEqual(['base', 'mid_dle', 'top']);
  await expect(resolveModules(kernel, ['nope'])).rejects.toThrow("has no module 'nope'");
});
