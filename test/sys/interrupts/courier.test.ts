import { expect, onTestFinished, test, vi } from 'vitest';
import { EventFd } from '../../../src/sys/event-fd.js';
import { Courier } from '../../../src/sys/interrupts/courier.js';
import { addon } from '../../../src/sys/addon.js';
import { poller } from '../../../src/sys/poller.js';

/** A courier whose thread is spinning, and does not tire of it between two lines of a test. */
function awake() {
  const { maxWindowMs } = poller;
  onTestFinished(() => void (poller.maxWindowMs = maxWindowMs));
  poller.maxWindowMs = 300;
  const courier = new Courier();
  using first = new EventFd();
  courier.send(first.fd, performance.now());
  expect(first.consume()).toBe(true);
  return courier;
}

test('its thread signals while the event loop is busy', () => {
  using line = new EventFd();
  const courier = awake();
  for (let round = 0; round < 100; round++) {
    courier.send(line.fd, performance.now());
    let signalled = false;
    for (const end = Date.now() + 30_000; !signalled && Date.now() < end;) {
      signalled = line.consume();
    }
    expect(signalled).toBe(true);
  }
});

test('after settle every line has its signal, and a number that is used again gets none', () => {
  const courier = awake();
  for (let round = 0; round < 5000; round++) {
    using one = new EventFd();
    using two = new EventFd();
    const stray = one.consume() || two.consume();
    for (const line of [one, two]) courier.send(line.fd, performance.now());
    courier.settle();
    expect([stray, one.consume(), two.consume()]).toEqual([false, true, true]);
  }
});

test('a signal that its thread never gets round to is sent without it', async () => {
  using line = new EventFd();
  const start = vi.spyOn(addon, 'courierStart').mockReturnValue(0);
  onTestFinished(() => start.mockRestore());
  awake().send(line.fd, performance.now());
  expect(line.consume()).toBe(false);
  await new Promise((resolve) => line.listen(resolve));
});
