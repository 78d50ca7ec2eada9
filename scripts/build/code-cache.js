import { readdirSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { setFlagsFromString } from 'node:v8';

/** Compiles dist/code for this Node: every function, not only those that V8 would at first. */
export function writeCodeCaches() {
  const { compile } = createRequire(import.meta.url)(resolve('dist/loader.cjs'));
  for (const file of readdirSync('dist/code').filter((name) => name.endsWith('.js'))) {
    setFlagsFromString('--no-lazy');
    const script = compile(file);
    setFlagsFromString('--lazy');
    writeFileSync(`dist/code/${file}.cache`, script.createCachedData());
  }
}
