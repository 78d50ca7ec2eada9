// The same rings, while another thread changes them. A seed does not fix how the two interleave.
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { OpenTarget } from '../target.js';
import { DRIVER_AREA, RingRig } from './ring-rig.js';

/** Copying a field from one descriptor to another makes changes that look valid. */
const VANDAL = `
  const { readSync, writeSync } = require('node:fs');
  const { fd, offset, tables, length } = require('node:worker_threads').workerData;
  const below = (limit) => Math.floor(Math.random() * limit);
  const bytes = Buffer.alloc(16);
  for (;;) {
    const start = 2 * below(8);
    const somewhere = () => offset + 16 * below(tables / 16) + start;
    const count = readSync(fd, bytes, 0, 1 + below(16 - start), somewhere());
    if (below(8) === 0) bytes[below(count)] = below(256);
    writeSync(fd, bytes, 0, count, below(50) === 0 ? offset + below(length - 16) : somewhere());
  }`;

export const open: OpenTarget = async () => {
  const rig = new RingRig();
  const vandal = new Worker(VANDAL, { eval: true, workerData: { fd: rig.fd, ...DRIVER_AREA } });
  await once(vandal, 'online');
  return {
    run: (random) => rig.run(random),
    async close() {
      await vandal.terminate();
      rig.close();
    },
  };
};
