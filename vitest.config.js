import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const source = (path) => fileURLToPath(new URL(path, import.meta.url));

/** The longest files start first, so that none runs alone at the end. */
const LONGEST = ['migration', 'network', 'recovery', 'monitor', 'fs', 'vhost-user', 'package'];

class LongestFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) =>
      LONGEST.toReversed().findIndex((name) => moduleId.endsWith(`linux/${name}.test.ts`));
    return (await super.sort(files)).toSorted((a, b) => rank(b) - rank(a));
  }
}

export default defineConfig({
  // Node 20 has no `using`, so it is compiled away.
  oxc: { target: 'node20' },
  resolve: {
    alias: [
      { find: /^belltrap$/, replacement: source('src/index.ts') },
      { find: /^belltrap\/(testing|vmm)$/, replacement: source('src/$1/index.ts') },
      { find: /^belltrap\/devices\/(.+)$/, replacement: source('devices/$1/index.ts') },
    ],
  },
  test: {
    expect: { poll: { timeout: 30_000 } },
    sequence: { sequencer: LongestFirst },
    projects: [
      {
        extends: true,
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts', 'templates/**/*.test.ts'],
          exclude: ['test/linux/**'],
          setupFiles: ['test/helpers/seed.ts', 'test/helpers/patience.ts'],
          testTimeout: 60_000,
          hookTimeout: 60_000,
          maxWorkers: 2,
        },
      },
      {
        extends: true,
        test: {
          name: 'linux',
          include: ['test/linux/**/*.test.ts'],
          globalSetup: ['test/helpers/lab/fetch-all.ts'],
          // Past the lab's own deadline, which shows the log.
          testTimeout: 960_000,
          hookTimeout: 900_000,
          maxWorkers: 2,
        },
      },
    ],
  },
});
