export { TestKitError } from './allocator.js';
export { chain, ChainBuilder, type Corruption } from './chain-builder.js';
export type { DriverQueue, UsedChain } from './driver-queue.js';
export { TestDriver, type TestDriverOptions, type TestSubject } from './test-driver.js';
export { TestQueue, type TestQueueOptions } from './test-queue.js';
