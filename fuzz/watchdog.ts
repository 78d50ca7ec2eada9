import { Worker } from 'node:worker_threads';

const HANG_SECONDS = 120;

/** It runs on a thread of its own, since a case that hangs may never let ours run again. */
const SOURCE = `
  const { progress, target } = require('node:worker_threads').workerData;
  let last = -1;
  setInterval(() => {
    if (progress[0] === last) {
      require('node:fs').writeSync(2, 'fuzz: case ' + last + ' of ' + target + ' hangs\\n');
      process.kill(process.pid, 'SIGKILL');
    }
    last = progress[0];
  }, ${HANG_SECONDS * 1000});`;

/** Ends the process if one case takes minutes. */
export class Watchdog implements AsyncDisposable {
  private readonly progress = new Float64Array(new SharedArrayBuffer(8));
  private readonly worker: Worker;

  constructor(target: string) {
    this.worker = new Worker(SOURCE, {
      eval: true,
      workerData: { progress: this.progress, target },
    });
  }

  starting(caseNumber: number): void {
    this.progress[0] = caseNumber;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.worker.terminate();
  }
}
