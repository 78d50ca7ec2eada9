// Bundles the entry points into dist/.
import { chmodSync, existsSync, readdirSync, rmSync } from 'node:fs';
import { build } from 'esbuild';

export async function bundle() {
  const devices = (existsSync('devices') ? readdirSync('devices') : []).map((name) => [
    `devices/${name}`,
    `devices/${name}/index.ts`,
  ]);
  const entries = [
    ['index', 'src/index.ts'],
    ['testing', 'src/testing/index.ts'],
    ['vmm', 'src/vmm/index.ts'],
    ['cli', 'src/cli/main.ts'],
    ['vhost-user-thread', 'src/transport/vhost-user/back-end/worker-main.ts'],
    ...devices,
  ];
  rmSync('dist/chunks', { recursive: true, force: true });
  await build({
    entryPoints: Object.fromEntries(entries.filter(([, path]) => existsSync(path))),
    outdir: 'dist',
    chunkNames: 'chunks/[name]-[hash]',
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    external: ['esbuild', '@grpc/proto-loader'],
    banner: {
      js: "import { createRequire as __createRequire } from 'node:module'; const require = __createRequire(import.meta.url);",
    },
    logLevel: 'warning',
  });
  chmodSync('dist/cli.js', 0o755);
}
