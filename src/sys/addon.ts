import { BelltrapError, messageOf } from '../base/errors.js';
import { packagePath } from '../base/package-root.js';

function load(): unknown {
  const module = { exports: {} };
  try {
    process.dlopen(module, packagePath('dist/native/belltrap.node'));
  } catch (cause) {
    const message = `cannot load the native addon (${messageOf(cause)}): run 'npm rebuild belltrap'`;
    throw new BelltrapError('NO_ADDON', message, { cause });
  }
  return module.exports;
}

/** The functions of `native/`. Each wrapper declares the types of the ones that it calls. */
export const addon: unknown = load();
