import { expect, test } from 'vitest';
import { listDevices } from '../../../src/vmm/config/device-table.js';
import { configFromFlags, splitFlags } from '../../../src/vmm/config/flags.js';
import { validateVmConfig } from '../../../src/vmm/config/validate.js';

function devices(...values) {
  const config = configFromFlags(splitFlags(['--kernel', 'k', '--fs', ...values]));
  validateVmConfig(config);
  return listDevices(config).filter(({ id }) => id.startsWith('_fs'));
}

test('--fs gives a folder of ours, one in memory, or a back end', () => {
  expect(
    devices('tag=a,path=/a,readonly=on,cache=never,uid=7', 'tag=b,memory=1M', 'tag=c,socket=s'),
  ).toMatchObject([
    { device: 'fs', options: { tag: 'a', path: '/a', readonly: true, cache: 'Never', uid: 7 } },
    { device: 'fs', options: { tag: 'b', memory: 2 ** 20, numQueues: 1, queueSize: 1024 } },
    { backEnd: { socket: 's' } },
  ]);
});

test.for([
  [['tag=a'], 'needs one source'],
  [['tag=a,path=p,socket=s'], 'needs one source'],
  [['tag=a,socket=s,readonly=on'], "readonly= is the back end's"],
  [['tag=a,path=p', 'tag=a,path=q'], 'two shared folders have the tag a'],
])('--fs %j is refused', ([values, reason]) => {
  expect(() => devices(...values)).toThrow(reason);
});
