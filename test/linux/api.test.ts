import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { tryEveryCommand } from '../api/command-table.js';
import { eventually } from '../helpers/embedded-vm.js';
import { startMonitor, tinyVm } from '../helpers/monitor.js';
import { needs } from '../helpers/needs.js';
import { childrenOf } from '../helpers/processes.js';

function holdings(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return {
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    threads: readdirSync(`/proc/${pid}/task`).length,
    mappings: readFileSync(`/proc/${pid}/maps`, 'utf8').match(/memfd:|kvm-vcpu/g)?.length ?? 0,
    mib: Number(/RssAnon:\s*(\d+)/.exec(status)[1]) / 1024,
  };
}

test.for(['remote', 'grpc', 'vm'])('every command in every state: %s', tryEveryCommand);

test('200 rounds of create, boot and delete leave nothing behind', async (t) => {
  needs(t, '/dev/kvm');
  // In so small a heap, a leak cannot hide among garbage that V8 has had no need to collect.
  const env = { ...process.env, NODE_OPTIONS: '--max-semi-space-size=1 --max-old-space-size=32' };
  const { put, child } = await startMonitor([], { env, timeout: 550_000 });
  async function rounds(count) {
    for (let round = 0; round < count; round++) {
      for (const step of [['vm.create', tinyVm()], ['vm.boot'], ['vm.delete']]) {
        expect((await put(...step)).status).toBe(204);
      }
    }
    await eventually(() => expect(childrenOf(child.pid)).toEqual([]));
  }
  await rounds(50);
  const before = holdings(child.pid);
  await rounds(150);
  await eventually(() => {
    const after = holdings(child.pid);
    for (const name of ['descriptors', 'threads', 'mappings']) {
      expect(after[name], name).toBeLessThanOrEqual(before[name]);
    }
    expect(after.mib - before.mib).toBeLessThan(16);
  });
});
