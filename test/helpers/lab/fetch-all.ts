import { fetchBusybox } from '../../../src/cli/linux/debian.js';
import { debianKernel } from './kernel.js';

/** Fills the cache before the first Linux test, so that no test's deadline covers a download. */
export default async function fetchAll() {
  await Promise.all([
    fetchBusybox(console.log),
    debianKernel('cloud', console.log),
    debianKernel('generic', console.log),
  ]);
}
