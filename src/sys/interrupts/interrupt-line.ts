import { performance } from 'node:perf_hooks';
import { EventFd } from '../event-fd.js';
import { poller } from '../poller.js';
import { Courier } from './courier.js';
import { CourierTrial } from './courier-trial.js';

const trial = new CourierTrial();
let courier: Courier | undefined;

/** Counts completed requests, by which a way of sending interrupts is judged. */
export function countCompleted(requests: number): void {
  trial.requests += requests;
}

/** Returns once every interrupt that this thread has raised is in its eventfd. */
export function settleInterrupts(): void {
  courier?.settle();
}

/** A queue's interrupt. Under load, its signal may arrive just after `signal` returns. */
export class InterruptLine extends EventFd {
  override signal(): void {
    const now = performance.now();
    if (poller.maxWindowMs > 0 && trial.review(now)) {
      (courier ??= new Courier()).send(this.fd, now);
    } else {
      super.signal();
      trial.signallingMs += performance.now() - now;
    }
  }

  override [Symbol.dispose](): void {
    settleInterrupts();
    super[Symbol.dispose]();
  }
}
