import { BelltrapError } from '../base/errors.js';
import { field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { chain, TestDriver } from '../testing/index.js';
import { type DemoDevice, type DemoFiles, GREETING, type Outcome } from './demo-outcome.js';
import { patternSector, SECTOR, SECTOR_SIZE } from './demo-outcome.js';

// virtio 1.2, 5.2.6
const BlockHeader = struct({ type: field.u32, reserved: field.u32, sector: field.u64 });
const BlockRequest = { read: 0, write: 1, flush: 4 };
const STATUS_OK = 0;

/** Gives the data that the device wrote ahead of the status. */
async function blockRequest(
  disk: TestDriver,
  kind: keyof typeof BlockRequest,
  ...data: Buffer[]
): Promise<Buffer> {
  const header = BlockHeader.encode({
    type: BlockRequest[kind],
    sector: kind === 'flush' ? 0 : SECTOR,
  });
  const room = kind === 'read' ? SECTOR_SIZE : 0;
  const reply = await disk.request(
    0,
    chain()
      .readable(header, ...data)
      .writable(room + 1),
  );
  if (reply.data[room] === STATUS_OK) return reply.data.subarray(0, room);
  throw new BelltrapError('DEMO_FAILED', `the disk failed a ${kind}`);
}

async function drive(drivers: Record<DemoDevice, TestDriver>): Promise<Outcome> {
  await drivers.console.request('transmit', chain().readable(GREETING));
  const entropy = await drivers.rng.request(0, chain().writable(field.u64.size));
  const seed = entropy.data.readBigUInt64LE();
  const sector = patternSector(seed);
  await blockRequest(drivers.block, 'write', sector);
  await blockRequest(drivers.block, 'flush');
  if (!sector.equals(await blockRequest(drivers.block, 'read'))) {
    throw new BelltrapError('DEMO_FAILED', 'the disk gave back other data than was written');
  }
  const served = async (name: DemoDevice): Promise<Outcome['devices'][DemoDevice]> => ({
    pid: drivers[name].pid,
    counters: await drivers[name].counters(),
  });
  return {
    transcript: [
      `driver   entropy: ${String(seed)}`,
      'driver   disk: written, flushed and read back',
    ],
    seed,
    devices: {
      console: await served('console'),
      rng: await served('rng'),
      block: await served('block'),
    },
  };
}

/** Plays the embedded guest's part from this process, with no KVM. */
export async function driveByGrpc(files: DemoFiles): Promise<Outcome> {
  const starting = [
    TestDriver.start('console', { options: { mode: 'file', file: files.console } }),
    TestDriver.start('rng'),
    TestDriver.start('block', { options: { path: files.image } }),
  ] as const;
  try {
    const [console, rng, block] = await Promise.all(starting);
    return await drive({ console, rng, block });
  } finally {
    await Promise.allSettled(starting.map(async (driver) => (await driver)[Symbol.asyncDispose]()));
  }
}
