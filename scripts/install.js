// Fits an installed package to its host. On x86-64 with a recent glibc it works without this.
import { existsSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildAddon } from './build/addon.js';
import { writeCodeCaches } from './build/code-cache.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function addonLoads() {
  try {
    process.dlopen({ exports: {} }, 'dist/native/belltrap.node');
    return true;
  } catch {
    return false;
  }
}

// A checkout is built by prepare.js.
if (!existsSync('scripts/build.js')) {
  try {
    if (!addonLoads()) {
      rmSync('dist/native', { recursive: true, force: true });
      await buildAddon();
    }
    writeCodeCaches();
  } catch (error) {
    const host = `${process.platform} ${process.arch}`;
    console.error(`belltrap: the built addon does not fit this ${host} host, and ${error.message}`);
    process.exit(1);
  }
}
