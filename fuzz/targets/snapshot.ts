// A snapshot that was altered is refused. One that was forged is taken, or refused with a cause.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BelltrapError } from '../../src/base/errors.js';
import { packagePath } from '../../src/base/package-root.js';
import { MiB } from '../../src/base/size.js';
import { decodeSaved } from '../../src/transport/grpc/messages.js';
import type { BusRange } from '../../src/vmm/bus/bus.js';
import type { MemoryArea } from '../../src/vmm/memory/memory-area.js';
import { checkPlan } from '../../src/vmm/snapshot/check-plan.js';
import * as format from '../../src/vmm/snapshot/snapshot-file.js';
import { checkVirtioState } from '../../src/vmm/virtio/virtio-state.js';
import type { Random } from '../random.js';
import { check, type OpenTarget } from '../target.js';

const { contentsCodec, Header, headerFor, SnapshotFile } = format;
const ENTROPY = { type: 4, features: 1n << 32n, queues: [{ name: 'request', maxSize: 256 }] };
const watcher = {
  operation: 'restore',
  report: () => undefined,
  signal: new AbortController().signal,
};

/** It ends within a block, so that a block can reach too far. */
const RAM_SIZE = MiB + MiB / 2;
const inside = ({ base, size }: BusRange): void =>
  check(base >= 0 && base + size <= RAM_SIZE, 'a write is outside guest memory');
const RAM: MemoryArea = {
  ...{ base: 0, size: RAM_SIZE, blank: true, used: () => [], read: () => undefined, clear: inside },
  write: (base, { length: size }) => inside({ base, size }),
};

/** Changes one value, somewhere in a message. */
function spoil(message: object, random: Random): void {
  const fields = message as Record<string, unknown>;
  const key = random.pick(Object.keys(fields));
  const value = fields[key];
  if (typeof value === 'number') fields[key] = random.nasty();
  else if (typeof value === 'bigint') fields[key] = random.nasty64();
  else if (typeof value === 'string') fields[key] = String(random.mutate(Buffer.from(value)));
  else if (value instanceof Uint8Array) fields[key] = random.mutate(value);
  else if (Array.isArray(value) && random.oneIn(4))
    value.splice(0, random.below(2), ...(value as unknown[]).slice(random.below(2), 1));
  else if (value && typeof value === 'object' && !random.oneIn(20)) spoil(value, random);
  else if (!Array.isArray(fields)) Reflect.deleteProperty(fields, key);
}

function forge(valid: Buffer, random: Random): Buffer {
  const offset = Number(Header.read(valid).contentsOffset);
  const contents = contentsCodec.decode(valid.subarray(offset));
  spoil(contents, random);
  const encoded = contentsCodec.encode(contents);
  const bytes = random.oneIn(4) ? random.mutate(encoded) : encoded;
  return Buffer.concat([headerFor(bytes, offset), valid.subarray(Header.size, offset), bytes]);
}

/** All that a restore does with a file before KVM and the devices have their say. */
async function read(path: string): Promise<void> {
  using file = await SnapshotFile.open(path);
  const { plan, state } = file.contents;
  checkPlan(plan, {});
  await file.loadInto([RAM], watcher);
  for (const { registers, saved } of state?.devices ?? []) {
    checkVirtioState(registers, { ...ENTROPY, configSize: 0, info: {} });
    decodeSaved(saved);
  }
}

export const open: OpenTarget = (folder) => {
  const path = join(folder, 'snapshot');
  const valid = readFileSync(packagePath('test/fixtures/snapshot-v1/snapshot'));
  return {
    async run(random) {
      const forged = !random.oneIn(4);
      const end = random.oneIn(2) ? Header.offsets.reserved : valid.length;
      const bytes = forged ? forge(valid, random) : random.mutate(valid, 0, end);
      writeFileSync(path, bytes);
      try {
        await read(path);
      } catch (error) {
        if (!(error instanceof BelltrapError)) throw error;
        return forged ? 'refused a forgery' : 'refused damage';
      }
      check(forged || bytes.equals(valid), 'an altered snapshot was taken');
      return 'taken';
    },
  };
};
