import { accessSync, constants } from 'node:fs';
import { join } from 'node:path';

function allows(path, mode) {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

/** Where a program is, or undefined. It looks in sbin too, which a plain user's PATH lacks. */
export function which(program) {
  const folders = [...process.env.PATH.split(':'), '/usr/sbin', '/sbin'];
  const paths = program.includes('/') ? [program] : folders.map((folder) => join(folder, program));
  return paths.find((path) => allows(path, constants.X_OK));
}

export const hasKvm = process.arch === 'x64' && allows('/dev/kvm', constants.R_OK | constants.W_OK);

/**
 * Skips the test, with the reason, unless the host has each of these programs and '/dev/kvm' if it
 * is named. In CI a missing program fails instead. `test('…', (t) => { needs(t, 'fio'); … })`
 */
export function needs(context, ...wanted) {
  const missing = wanted.filter((name) => name !== '/dev/kvm' && !which(name));
  const reason = `this test needs ${missing.join(' and ')}`;
  if (missing.length > 0 && process.env.CI) throw new Error(`${reason}: add it to .ci/packages`);
  if (missing.length > 0) context.skip(reason);
  if (wanted.includes('/dev/kvm') && !hasKvm) context.skip('this test needs a usable /dev/kvm');
}
