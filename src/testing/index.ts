export { TestKitError } from './allocator.js';
export { chain, ChainBuilder, type Corruption } from './chain-builder.js';
export type { DriverQueue, UsedChain } from './driver-queue.js';
export { TestDriver, type TestDriverOptions, type TestSubject } from './test-driver.js';
export { TestQueue, type TestQueueOptions } from './test-queue.js';
export {
  checkDevice,
  DeviceCheckError,
  type DeviceCheckOptions,
  type SampleRequest,
} from './check-device.js';
export { Uart16550, type UartBus, type UartConfig, UartError } from './uart.js';
export { Uart16550Tty } from './uart-tty.js';
