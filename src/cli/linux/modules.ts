import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { BelltrapError } from '../../base/errors.js';
import type { DebianKernel } from './debian.js';
import { runTool } from './run-tool.js';

const MODULE_FILE = /\.ko(\.xz)?$/;
const nameOf = (path: string): string =>
  basename(path).replace(MODULE_FILE, '').replaceAll('-', '_');

/** A package has no modules.dep until it is installed, so each module's own record is read. */
function dependencies(image: Buffer): string[] {
  const key = '\0depends=';
  const at = image.indexOf(key);
  if (at < 0) return [];
  const list = image.toString('latin1', at + key.length, image.indexOf(0, at + 1));
  return list.split(',').filter(Boolean);
}

/** The named modules and all that they need, by name, in an order in which they load. */
export async function resolveModules(
  kernel: DebianKernel,
  names: readonly string[],
): Promise<Map<string, Buffer>> {
  const files = readdirSync(kernel.modules, { recursive: true, encoding: 'utf8' });
  const paths = new Map(files.filter((f) => MODULE_FILE.test(f)).map((f) => [nameOf(f), f]));
  const builtInList = readFileSync(join(kernel.modules, 'modules.builtin'), 'utf8');
  const builtIn = new Set(builtInList.split('\n').map(nameOf));
  const ordered = new Map<string, Buffer>();

  async function visit(name: string): Promise<void> {
    if (ordered.has(name) || builtIn.has(name)) return;
    const file = paths.get(name);
    if (!file) {
      throw new BelltrapError('NO_MODULE', `Linux ${kernel.release} has no module '${name}'`);
    }
    const path = join(kernel.modules, file);
    const image = path.endsWith('.xz') ? await runTool('xz', ['-dc', path]) : readFileSync(path);
    for (const needed of dependencies(image)) await visit(nameOf(needed));
    ordered.set(name, image);
  }

  for (const name of names) await visit(nameOf(name));
  return ordered;
}
