// Builds everything into dist/. With --types, the type declarations too.
import { rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildAddon } from './build/addon.js';
import { bundle } from './build/bundle.js';
import { buildGuest } from './build/guest.js';
import { generateProto } from './build/proto.js';
import { run } from './build/tools.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
try {
  generateProto();
  await Promise.all([buildAddon(), buildGuest(), bundle()]);
  if (process.argv.includes('--types')) {
    rmSync('dist/types', { recursive: true, force: true });
    await run(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.types.json']);
  }
} catch (error) {
  console.error(`build failed: ${error.message}`);
  process.exit(1);
}
