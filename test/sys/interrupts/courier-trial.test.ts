import { expect, test } from 'vitest';
import { CourierTrial } from '../../../src/sys/interrupts/courier-trial.js';

/** Requests one at a time, with costs in µs. Gives the share of the time that had a courier. */
function simulate(host, seconds, { work, signal, withCourier, pause = 0 }) {
  let employed = 0;
  for (let count = 1, end = host.now + 1000 * seconds; host.now < end; count++) {
    host.trial.requests++;
    if (host.trial.review(host.now)) {
      host.now += withCourier / 1000;
      employed += withCourier / 1000;
    } else {
      host.now += (work + signal) / 1000;
      host.trial.signallingMs += signal / 1000;
    }
    if (count % 5000 === 0) host.now += pause / 1000;
  }
  return employed / (1000 * seconds);
}

const fresh = () => ({ trial: new CourierTrial(), now: 100 });
const HELPS = { work: 10, signal: 10, withCourier: 5 };
const HELPS_LITTLE = { work: 10, signal: 10, withCourier: 18 };

test('a courier is not tried where interrupts are cheap', () => {
  expect(simulate(fresh(), 2, { work: 20, signal: 1, withCourier: 5 })).toBe(0);
});

test('a courier that helps is kept, and one that helps little is tried ever more seldom', () => {
  const host = fresh();
  expect(simulate(host, 2, HELPS)).toBeGreaterThan(0.95);
  expect(simulate(host, 5, HELPS_LITTLE)).toBeLessThan(0.1);
  expect(simulate(host, 5, HELPS_LITTLE)).toBeLessThan(0.02);
  expect(simulate(host, 5, HELPS)).toBeGreaterThan(0.8);
});

test('a pause in the load is not held against it', () => {
  const host = fresh();
  simulate(host, 5, { ...HELPS, pause: 500_000 });
  expect(simulate(host, 0.2, HELPS)).toBeGreaterThan(0.9);
});

test('a courier that is kept waiting for a CPU is not hired again and again', () => {
  expect(simulate(fresh(), 20, { ...HELPS, withCourier: 12_000 })).toBeLessThan(0.1);
});
