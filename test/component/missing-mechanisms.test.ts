import { expect, test, vi } from 'vitest';
import { Logger } from '../../src/base/log.js';
import { CHECKS } from '../../src/cli/doctor-checks.js';
import { warnOfMissingMechanisms } from '../../src/component/confine/settings.js';

vi.mock('../../src/sys/confine/landlock.js', () => ({ landlockVersion: () => 0 }));
vi.mock('../../src/sys/confine/seccomp.js', () => ({ hasSeccomp: () => false }));

test('a kernel that lacks a mechanism gets one warning, if it is wanted, and a row in doctor', async () => {
  const log = new Logger('test');
  const warn = vi.spyOn(log, 'warn').mockImplementation(() => undefined);
  warnOfMissingMechanisms({ seccomp: false, landlock: false }, log);
  expect(warn).not.toHaveBeenCalled();
  for (let device = 0; device < 3; device++) warnOfMissingMechanisms({}, log);
  expect(warn.mock.calls.map(([line]) => /no (\w+)/.exec(line)[1])).toEqual([
    'seccomp',
    'Landlock',
  ]);
  for (const name of ['seccomp', 'Landlock'])
    await expect(CHECKS.find((check) => check.name === name).run()).rejects.toThrow('devices can');
});
