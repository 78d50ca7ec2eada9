import { pathToFileURL } from 'node:url';

/**
 * Imports a module that is not known until run time, by its path or a `data:` URL. The bundle has
 * its own version of this file, as code that comes from V8's cache cannot call `import`.
 */
export function importFile(path: string): Promise<unknown> {
  return import(path.startsWith('data:') ? path : pathToFileURL(path).href);
}
