import { Linter } from 'eslint';
import { expect, test } from 'vitest';
import layering from '../../scripts/lint/layering.js';
import { ROOT } from '../helpers/process.js';

test.for([
  ['src/queue/a.js', '../memory/b.js', true],
  ['src/memory/a.js', '../queue/b.js', false],
  ['src/vmm/a.js', '../../devices/block/index.js', false],
  ['src/vmm/a.js', 'belltrap', false],
  ['devices/block/a.js', 'belltrap', true],
  ['devices/block/qcow2/a.js', '../storage.js', true],
  ['devices/block/a.js', '../../src/sys/fd.js', false],
  ['devices/block/a.js', '../rng/index.js', false],
])('%s importing %s: %s', ([file, target, allowed]) => {
  const config = { plugins: { own: { rules: { layering } } }, rules: { 'own/layering': 'error' } };
  const problems = new Linter({ cwd: ROOT }).verify(`import '${target}';`, config, ROOT + file);
  expect(problems).toHaveLength(allowed ? 0 : 1);
});
