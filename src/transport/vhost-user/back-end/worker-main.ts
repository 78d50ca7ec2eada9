// What a worker thread runs: one more instance of the device, driven by the main thread's calls.
import { parentPort, workerData } from 'node:worker_threads';
import { codeOf, messageOf } from '../../../base/errors.js';
import { Logger } from '../../../base/log.js';
import { poller } from '../../../sys/poller.js';
import { DeviceHost } from '../../../device/device-host.js';
import { loadDefinition } from '../../../device/load-definition.js';
import { RateLimiter } from '../../../device/rate-limiter.js';
import { isChainError } from '../../../queue/errors.js';
import { type Lane, localLane } from './lane.js';
import type { WorkerAnswer, WorkerCall, WorkerStart } from './worker-lane.js';

const { nameOrModule, options, id, rate, thread, verbosity, pollMs } = workerData as WorkerStart;
const port = parentPort!;
let opened: { host: DeviceHost; lane: Lane } | undefined;

function answer(work: Promise<unknown> | undefined): void {
  const post = (message: WorkerAnswer): void => port.postMessage(message);
  Promise.resolve(work).then(
    (value) => post({ value }),
    (error: unknown) => post({ code: codeOf(error) ?? 'THREAD_FAILED', message: messageOf(error) }),
  );
}

async function open(): Promise<void> {
  const host = await DeviceHost.open(await loadDefinition(nameOrModule), options, id, thread);
  host.limiter = rate && new RateLimiter(rate.limit, rate.fd);
  opened = { host, lane: localLane(host) };
}

Logger.verbosity = verbosity;
poller.maxWindowMs = pollMs;
process.on('unhandledRejection', (error) => {
  if (!isChainError(error)) throw error;
  opened?.host.queues?.reject(error);
});
port.on('message', (call: WorkerCall) => {
  if (call.method === 'close') answer(opened?.host[Symbol.asyncDispose]());
  else answer(opened?.lane.call(call.method, call.args));
});
answer(open());
