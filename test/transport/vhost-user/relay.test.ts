import { field } from 'belltrap';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, onTestFinished, test } from 'vitest';
import { Logger } from '../../../src/base/log.js';
import { superviseDevice } from '../../../src/component/supervisor.js';
import { genericProfile } from '../../../src/transport/vhost-user/front-end/profiles.js';
import { VhostUserLink } from '../../../src/transport/vhost-user/front-end/vhost-user-link.js';
import { Relay } from '../../../src/transport/vhost-user/relay/relay.js';
import { ROOT } from '../../helpers/process.js';
import { scratch } from '../../helpers/scratch.js';
import { eventually } from '../../helpers/vhost.js';

async function behindRelay(device, profile) {
  const socket = `${scratch()}/relay`;
  const relay = new Relay(socket, device.vhostUserPath, 1, new Logger('relay'));
  onTestFinished(() => relay[Symbol.dispose]());
  return TestDriver.over(await VhostUserLink.connect({ socket, profile }));
}

test('a front end that cannot reconnect loses nothing when the process behind a relay dies', async () => {
  await using device = await superviseDevice('rng', {}, { vhostUser: true });
  await using driver = await behindRelay(device, genericProfile(device.description.type, [64], 0));
  const load = async () => {
    const requests = Array.from({ length: 40 }, () => driver.request(0, chain().writable(512)));
    return (await Promise.all(requests)).map(({ written }) => written);
  };
  const all = Array(40).fill(512);
  expect(await load()).toEqual(all);

  // With requests in a ring that has moved on since it was set up.
  process.kill(device.pid, 'SIGSTOP');
  const waiting = load();
  process.kill(device.pid, 'SIGKILL');
  expect(await waiting).toEqual(all);

  // With a message of the front end's unanswered.
  await eventually(() => expect(device.pid).toBeDefined());
  process.kill(device.pid, 'SIGKILL');
  await driver.reset();
  expect(await load()).toEqual(all);
  expect([driver.events, (await device.counters()).restarts]).toEqual([[], 2]);
});

test('an orderly stop repeats no request, and a kill loses no config write', async () => {
  const module = `${ROOT}test/fixtures/counter-device.js`;
  await using device = await superviseDevice(module, { folder: scratch() }, { vhostUser: true });
  await using driver = await behindRelay(device, genericProfile(42, [16], 1));
  const count = async () =>
    String((await driver.request(0, chain().readable('count').writable(64))).data);
  async function end(signal) {
    const { pid } = device;
    process.kill(pid, signal);
    await eventually(() => expect([pid, undefined]).not.toContain(device.pid));
  }
  await count();
  await count();
  await end('SIGTERM');
  expect([await count(), driver.queue(0).used.index]).toEqual([
    expect.stringMatching(/^old 3 /),
    3,
  ]);
  await driver.writeConfig(field.u8, 0, 7);
  await end('SIGKILL');
  expect(await count()).toMatch(/^old 4 7 /);
});
