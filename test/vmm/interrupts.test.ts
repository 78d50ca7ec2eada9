import { expect, test, vi } from 'vitest';
import { InterruptGroup, InterruptSource, SharedLine } from 'belltrap/vmm';
import { EventFd } from '../../src/sys/event-fd.js';
import { fakeController } from './fakes.js';

const route = { addressLow: 0xfee0_0000, addressHigh: 0, data: 0x30 };

test('a plain line takes one call, and pulses', () => {
  const controller = fakeController();
  InterruptSource.line(controller, 4).trigger();
  expect(controller.levels.flat()).toEqual([4, true, 4, false]);
});

test('a disabled source drops triggers; a masked one keeps one, for its newest route', () => {
  const controller = fakeController();
  const group = new InterruptGroup(controller, 2);
  group.sources[1].trigger();
  group.configure({ enabled: true, masked: true, route });
  group.sources[0].trigger();
  group.sources[0].trigger();
  expect(group.sources.map((source) => source.pending)).toEqual([true, false]);
  expect(controller.messages).toEqual([]);
  group.configure({ masked: false, route: { ...route, data: 0x31 } });
  expect(controller.messages).toEqual([{ ...route, data: 0x31 }]);
  expect(group.sources[0].pending).toBe(false);
});

test('an eventfd goes by irqfd, but is held pending while masked', async () => {
  const controller = fakeController();
  const source = new InterruptSource(controller);
  source.configure({ enabled: true, route });
  using event = new EventFd();
  const attached = source.attach(event);
  expect(controller.bound.get(event.fd)).toEqual(route);
  source.configure({ masked: true });
  expect(controller.bound.size).toBe(0);
  event.signal();
  await vi.waitUntil(() => source.pending, 10_000);
  source.configure({ masked: false });
  expect([controller.messages, controller.bound.size]).toEqual([[route], 1]);
  attached[Symbol.dispose]();
  expect(controller.bound.size).toBe(0);
});

test('when the kernel has no more routes, signals are relayed', async () => {
  const controller = { ...fakeController(), bind: () => undefined };
  const source = new InterruptSource(controller);
  source.configure({ enabled: true, route });
  using event = new EventFd();
  source.attach(event);
  event.signal();
  await vi.waitFor(() => expect(controller.messages).toEqual([route]), 10_000);
});

test('a shared line is high while any device asserts it and it is not masked', () => {
  const controller = fakeController();
  const line = new SharedLine(controller, 16);
  const [a, b] = [line.connect(), line.connect()];
  const levels = () => controller.levels.map(([, level]) => level);
  a.assert();
  b.assert();
  a.clear();
  a.clear();
  expect(levels()).toEqual([true]);
  line.mask(true);
  line.mask(false);
  b.clear();
  expect(levels()).toEqual([true, false, true, false]);
});
