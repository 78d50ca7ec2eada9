import { expect, test } from 'vitest';
import { InterruptPacer } from '../../src/queue/interrupt-pacer.js';

/** A pacer whose last interrupt was at 1 ms. */
function pacer() {
  const made = new InterruptPacer();
  made.announced(1, true);
  return made;
}

test('the interrupt comes when the requests that are left would just cover the wake-up', () => {
  // Twenty requests in 20 µs.
  expect([100, 41, 39].map((left) => pacer().isDue(1.02, 20, left))).toEqual([false, false, true]);
});

test('interrupts are spaced out, and no request waits long for one', () => {
  expect(pacer().isDue(1.005, 5, 1)).toBe(false);
  expect(pacer().isDue(1.3, 1, 1000)).toBe(true);
});
