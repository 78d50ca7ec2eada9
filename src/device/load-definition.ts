import { existsSync, readdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf, messageOf, UsageError } from '../base/errors.js';
import { importFile } from '../base/import-file.js';
import { packagePath } from '../base/package-root.js';
import { suggest } from '../base/suggest.js';
import type { DeviceDefinition } from './define-device.js';
import { DeviceError } from './errors.js';

export function builtInDevices(): string[] {
  return readdirSync(packagePath('dist/devices')).map((file) => file.replace(/\.js$/, ''));
}

/** Whether this names a module by its path, rather than a built-in device. */
export function isModulePath(nameOrModule: string): boolean {
  return /[./]/.test(nameOrModule);
}

async function importModule(path: string): Promise<unknown> {
  if (!/\.[cm]?ts$/.test(path)) {
    try {
      return await importFile(path);
    } catch (error) {
      // It may say `using`, or live where Node does not find this package.
      if (!(error instanceof SyntaxError) && codeOf(error) !== 'ERR_MODULE_NOT_FOUND') throw error;
    }
  }
  const { compileModule } = await import('./compile-module.js');
  return importFile(await compileModule(path));
}

/** The definition of a built-in device, or the default export of a JavaScript or TypeScript file. */
export async function loadDefinition(nameOrModule: string): Promise<DeviceDefinition> {
  const builtIn = !isModulePath(nameOrModule);
  const path = builtIn ? packagePath(`dist/devices/${nameOrModule}.js`) : resolve(nameOrModule);
  if (!existsSync(path)) {
    if (!builtIn) throw new UsageError(`the device module ${nameOrModule} does not exist`);
    const remedy = suggest(nameOrModule, builtInDevices());
    throw new UsageError(`there is no device named ${nameOrModule}: ${remedy}`);
  }
  let module;
  try {
    module = (await importModule(path)) as { default?: Partial<DeviceDefinition> };
  } catch (cause) {
    const message = `cannot load ${nameOrModule}: ${messageOf(cause)}`;
    throw new DeviceError('BAD_DEFINITION', message, { cause });
  }
  if (typeof module.default?.create === 'function') return module.default as DeviceDefinition;
  const message = `${nameOrModule} is no device: it must 'export default defineDevice(…)'`;
  throw new DeviceError('BAD_DEFINITION', message);
}
