import { PassThrough } from 'node:stream';
import { BufferedNotify, DeviceBuilder, GuestBellTrap } from 'belltrap';
import { chain, TestQueue } from 'belltrap/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { EventFd } from '../../src/sys/event-fd.js';
import { duplicate } from '../../src/sys/fd.js';
import { codeThrownBy } from '../helpers/errors.js';

function assemble({ bellQueue = 0 } = {}) {
  const [driver, bell] = [new TestQueue(), new EventFd()];
  const trap = new GuestBellTrap(0x1000, [[bellQueue, duplicate(bell.fd)]]);
  const notify = { signalQueue: vi.fn(), signalConfig: vi.fn() };
  const queues = ['first', 'second'].map((name) => ({ name, maxSize: 16 }));
  const builder = new DeviceBuilder({ memory: driver.memory, queues, notify, trap });
  let buffered;
  builder
    .configureQueue(0, driver.config)
    .wrapNotify((inner) => (buffered = new BufferedNotify(inner)));
  const device = builder.build(5n);
  onTestFinished(() => [device, trap, bell].forEach((each) => each[Symbol.dispose]()));
  return { driver, bell, trap, notify, buffered, builder, device };
}
const messages = () => new PassThrough({ objectMode: true });

test('a stream is taken once, and leaving its loop gives it back', async () => {
  const { driver, builder, device } = assemble();
  expect([device.configuredQueues(), device.features]).toEqual([[0], 5n]);
  expect(codeThrownBy(() => builder.configureQueue(1, driver.config))).toBe('OUT_OF_ORDER');
  expect(codeThrownBy(() => device.takeStream(2))).toBe('NO_SUCH_QUEUE');
  expect(codeThrownBy(() => device.notifyQueue(2))).toBe('NO_SUCH_QUEUE');
  driver.publish(chain().writable(1));
  for await (const desc of device.takeStream(0)) {
    expect(codeThrownBy(() => device.takeStream('first'))).toBe('QUEUE_TAKEN');
    desc[Symbol.dispose]();
    break;
  }
  const waiting = [device.takeStream('first').next(), device.takeStream(1).next()];
  device[Symbol.dispose]();
  expect(await Promise.all(waiting)).toMatchObject([{ done: true }, { done: true }]);
  expect(device.signal.aborted).toBe(true);
});

test('BufferedNotify holds notifications until flush', async () => {
  const { driver, notify, buffered, device } = assemble();
  driver.publish(chain().writable(1));
  (await device.takeStream(0).next()).value[Symbol.dispose]();
  await vi.waitFor(() => expect(driver.used.index).toBe(1));
  device.notify.signalQueue(0);
  device.notify.signalConfig();
  expect(notify.signalQueue).not.toHaveBeenCalled();
  buffered.flush();
  buffered.flush();
  expect([notify.signalQueue.mock.calls, notify.signalConfig.mock.calls]).toEqual([[[0]], [[]]]);
});

test('the bell trap is handed over once, and gives queue numbers', async () => {
  const { bell, trap, device } = assemble({ bellQueue: 1 });
  expect([device.takeBellTraps(), device.takeBellTraps()]).toEqual([trap, undefined]);
  expect([0x1004, 0x1007, 0x1008, 0xffc].map((address) => trap.queueFor(address))).toEqual([
    1,
    1,
    undefined,
    undefined,
  ]);
  const rung = [];
  bell.signal();
  for await (const queue of trap) {
    if (rung.push(queue) === 2) trap[Symbol.dispose]();
    bell.signal();
  }
  expect(rung).toEqual([1, 1]);
});

test('runDeviceNotify forwards both bells and messages, until the reset', async () => {
  const { bell, device } = assemble();
  const forwarded = vi.spyOn(device, 'notifyQueue');
  const requests = messages();
  const running = device.runDeviceNotify(requests);
  requests.write({ queue: 1 });
  bell.signal();
  await vi.waitFor(() => expect(forwarded.mock.calls.flat().sort()).toEqual([0, 1]));
  device[Symbol.dispose]();
  await running;
});

test.for([
  ['SOURCE_CLOSED', ({ requests }) => requests.end()],
  ['SOURCE_CLOSED', ({ trap }) => trap[Symbol.dispose]()],
  ['NO_SUCH_QUEUE', ({ requests }) => requests.write({ queue: 7 })],
  ['NO_SUCH_QUEUE', ({ bell }) => bell.signal()],
])('runDeviceNotify rejects with %s (%#)', async ([code, spoil]) => {
  const parts = { ...assemble({ bellQueue: 7 }), requests: messages() };
  const running = parts.device.runDeviceNotify(parts.requests);
  spoil(parts);
  await expect(running).rejects.toMatchObject({ code });
});

test('runDeviceNotifyStream resolves when its messages end', async () => {
  const { device } = assemble();
  await expect(device.runDeviceNotifyStream(messages().end({ queue: 0 }))).resolves.toBeUndefined();
});
