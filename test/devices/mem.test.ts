import { field } from 'belltrap';
import mem from 'belltrap/devices/mem';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test } from 'vitest';

const MiB = 2 ** 20;
const [BLOCK, START] = [2 * MiB, 32 * MiB];
const [PLUG, UNPLUG, UNPLUG_ALL, STATE] = [0, 1, 2, 3];
const [ACK, NACK, ERROR] = [0, 1, 3];
const options = { address: START, size: 8 * BLOCK, requestedSize: 4 * BLOCK };

/** Gives the response's type and state. Written out from the specification. */
async function send(driver, type, block = 0, count = 0) {
  const bytes = Buffer.alloc(24);
  bytes.writeUInt16LE(type, 0);
  bytes.writeBigUInt64LE(typeof block === 'bigint' ? block : BigInt(START + block * BLOCK), 8);
  bytes.writeUInt16LE(count, 16);
  const { data, written } = await driver.request(
    0,
    chain().readable(bytes).writable(10).cutAt(9, 25),
  );
  expect(written).toBe(10);
  return type === STATE ? [data.readUInt16LE(0), data.readUInt16LE(8)] : data.readUInt16LE(0);
}

const sizes = (driver) => driver.readConfig(field.array(field.u53, 5), 16);

test('plugs up to what is requested, and frees what is unplugged', async () => {
  await using driver = await TestDriver.start('mem', { options });
  expect(await driver.readConfig(field.u53)).toBe(BLOCK);
  expect(await send(driver, PLUG, 1, 3)).toBe(ACK);
  expect(await send(driver, PLUG, 5, 2)).toBe(NACK);
  expect(await sizes(driver)).toEqual([START, 8 * BLOCK, 8 * BLOCK, 3 * BLOCK, 4 * BLOCK]);
  expect(await send(driver, STATE, 1, 3)).toEqual([ACK, 0]);
  expect(await send(driver, STATE, 4, 4)).toEqual([ACK, 1]);
  expect(await send(driver, STATE, 0, 2)).toEqual([ACK, 2]);
  expect(driver.events).toEqual([]);

  const firstBytes = () => [1, 2, 3].map((n) => driver.memory.read(START + n * BLOCK, 1)[0]);
  driver.memory.write(START + BLOCK, Buffer.alloc(3 * BLOCK, 1));
  expect([await send(driver, UNPLUG, 2, 1), firstBytes()]).toEqual([ACK, [1, 0, 1]]);
  await driver.reset();
  expect([(await sizes(driver))[3], firstBytes()]).toEqual([2 * BLOCK, [1, 0, 1]]);
  expect([await send(driver, UNPLUG_ALL), firstBytes()]).toEqual([ACK, [0, 0, 0]]);
  expect(await driver.counters()).toMatchObject({ plugged_bytes: 0, plug_ops: 1, unplug_ops: 2 });
});

test('a request that is wrong gets an error, and changes nothing', async () => {
  await using driver = await TestDriver.start(mem, { options });
  await send(driver, PLUG, 0, 1);
  for (const request of [
    [PLUG, 0, 1],
    [PLUG, 0, 2],
    [PLUG, 1, 0],
    [PLUG, 1.5, 1],
    [PLUG, 7, 2],
    [PLUG, 2n ** 64n - 2n ** 21n, 1],
    [UNPLUG, -1, 1],
    [UNPLUG, 0, 2],
    [UNPLUG, 1, 1],
    [4, 1, 1],
  ]) {
    expect(await send(driver, ...request), String(request)).toBe(ERROR);
  }
  expect((await driver.request(0, chain().readable('short').writable(10))).data[0]).toBe(ERROR);
  await driver.request(0, chain().readable(Buffer.alloc(24).fill(UNPLUG_ALL, 0, 1)));
  expect(await driver.counters()).toMatchObject({ plugged_bytes: BLOCK, refused_requests: 12 });
});

test('resize tells the driver, and the blocks survive a snapshot into the same region', async () => {
  await using driver = await TestDriver.start(mem, { options });
  for (const size of [MiB, 9 * BLOCK, -BLOCK, undefined]) {
    await expect(driver.command('resize', { size })).rejects.toThrow(/multiple of 2 MiB, up to 16/);
  }
  await driver.command('resize', { size: 6 * BLOCK });
  expect(driver.events).toEqual([{ type: 'config-changed' }]);
  await send(driver, PLUG, 0, 2);
  await send(driver, PLUG, 5, 3);
  await driver.moveTo(mem);
  expect((await sizes(driver)).slice(3)).toEqual([5 * BLOCK, 6 * BLOCK]);
  expect(await send(driver, STATE, 2, 3)).toEqual([ACK, 1]);
  await expect(driver.moveTo(mem, { ...options, address: 0 })).rejects.toThrow(/its address was/);
});

test.for([
  [{ blockSize: 3 * MiB }, /power of two/],
  [{ address: MiB }, /multiples of 2 MiB/],
  [{ size: '100T' }, /at most 4194304 blocks/],
])('refuses the options %j', async ([wrong, message]) => {
  await expect(TestDriver.start(mem, { options: { ...options, ...wrong } })).rejects.toThrow(
    message,
  );
});
