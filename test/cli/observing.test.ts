import { readFileSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { spawnDevice } from 'belltrap';
import { chain, TestDriver } from 'belltrap/testing';
import { expect, test, vi } from 'vitest';
import { formatMetrics } from '../../src/api/rest/metrics.js';
import { FORMATS } from '../../src/cli/trace/formats.js';
import { TopView } from '../../src/cli/top/view.js';
import { flushRequest, makeImage, readRequest } from '../helpers/block.js';
import { needs } from '../helpers/needs.js';
import { belltrap, ROOT } from '../helpers/process.js';
import { scratch } from '../helpers/scratch.js';

const patiently = { timeout: 30_000 };

async function startTrace(...args) {
  const trace = belltrap(['trace', ...args]);
  await vi.waitFor(() => expect(trace.output.stderr).toContain('tracing'), patiently);
  return trace;
}

test('trace shows each request, in each format', async () => {
  const device = await spawnDevice('block', { path: makeImage(1 << 21) });
  await using driver = await TestDriver.start(device);
  const file = `${scratch()}/trace.json`;
  const target = ['--grpc', device.address, '--count', '4'];
  const traces = await Promise.all([
    startTrace(...target),
    startTrace(...target, '--format', 'json'),
    startTrace(...target, '--format', 'perfetto', '--output', file),
  ]);
  const requests = [
    readRequest(2048, 4096),
    readRequest(9999, 512),
    flushRequest(),
    chain().writable(1).corrupt('bad-index'),
  ];
  for (const request of requests) await driver.request(0, request);
  const [lines, json] = await Promise.all(traces.map((trace) => trace.exited));

  expect(
    lines.stdout
      .trimEnd()
      .split('\n')
      .map((line) => line.replace(/^\S+ |, [\d.]+ [µm]?s$/g, '')),
  ).toEqual([
    'read sector 2048 +8 → ok',
    'read sector 9999 +1 → I/O error',
    'flush → ok',
    'malformed chain → BAD_INDEX',
  ]);
  expect(JSON.parse(json.stdout.split('\n')[0])).toMatchObject({
    queue: 'request0',
    written_bytes: 4097,
  });
  const events = JSON.parse(readFileSync(file, 'utf8'));
  expect(events.map(({ ph }) => ph).join('')).toBe('Mbebebebe');
  expect(events[1]).toMatchObject({ name: 'read', pid: device.pid, args: { result: 'ok' } });

  writeFileSync(file, 'keep');
  expect(await belltrap(['trace', ...target, '--output', file]).exited).toMatchObject({
    status: 1,
  });
  expect(await belltrap(['trace', ...target, '--format', 'pcap']).exited).toMatchObject({
    status: 2,
  });
  expect(readFileSync(file, 'utf8')).toBe('keep');
});

test.for(['text', 'json', 'perfetto'])("a guest's bytes are escaped in %s", (name) => {
  const request = {
    timeUs: 1n,
    latencyUs: 1,
    queue: 0,
    what: 'a\x1b[2J\x9b\u202e\nb',
    result: '\x07',
  };
  const line = FORMATS[name]({ name: 'x', pid: 1, queues: ['q'] }).request(request);
  expect(line.replace(/,\n|\n$/g, '')).not.toMatch(/[\p{Cc}\u202e]/u);
});

test("top gives rates and percentiles within 80 columns, across a device's restart", () => {
  const view = new TopView();
  const look = (pid, counters) => view.update({ 'a-long-device-name': { pid, counters } }, 2);
  look(1, { requests: 10 });
  look(1, {
    requests: 24_010,
    bytes_in: 1e9,
    bytes_out: 2e9,
    latency_le_8: 98,
    latency_le_2048: 2,
    queue_depth: 32,
  });
  expect(view.render(80)[1]).toBe(
    'a-long-dev       1   12k  1.5G    32   6 µs 1.5 ms    0   0  ▁█',
  );
  look(2, { requests: 12_000, restarts: 1, io_errors: 2, bad_requests: 1 });
  expect(view.render(80)[1]).toBe(
    'a-long-dev       2  6.0k     0     0      -      -    3   1  ▁█▅',
  );
  for (let i = 0; i < 100; i++) look(2, { requests: i * 1e12 });
  expect(view.render(80)[1]).toHaveLength(80);
});

test('metrics are grouped by family, with cumulative buckets and escaped labels', () => {
  const lines = formatMetrics({
    'a"b': { requests: 3, latency_le_2: 1, latency_le_8: 2, latency_sum: 12, 'odd name': 1 },
    c: { requests: 4 },
  }).split('\n');
  expect(lines.filter((line) => line.includes('requests'))).toEqual([
    '# TYPE belltrap_requests_total counter',
    'belltrap_requests_total{device="a\\"b"} 3',
    'belltrap_requests_total{device="c"} 4',
  ]);
  expect(lines).toContain('belltrap_latency_seconds_bucket{device="a\\"b",le="0.000008"} 3');
  expect(lines).toContain('belltrap_odd_name{device="a\\"b"} 1');
});

test('top, trace and /metrics watch a busy guest through the API socket', async (t) => {
  needs(t, '/dev/kvm');
  const socket = `${scratch()}/api`;
  const guest = [
    '--kernel',
    `${ROOT}dist/guest.elf`,
    '--cmdline',
    'program=disk-quiet count=0',
    '--memory',
    'size=32M',
  ];
  const vm = belltrap([
    'run',
    ...guest,
    '--disk',
    `path=${makeImage()}`,
    '--serial',
    'tty',
    '--console',
    'off',
    '--api-socket',
    socket,
  ]);
  await vi.waitFor(() => expect(vm.output.stdout).toContain('disk: running'), patiently);
  const top = belltrap(['top', '--api-socket', socket, '--interval-ms', '500']);
  const [once, trace, wrong] = await Promise.all([
    belltrap(['top', '--api-socket', socket, '--count', '1', '--interval-ms', '100']).exited,
    belltrap(['trace', '--api-socket', socket, '--device', '_disk0', '--count', '8']).exited,
    belltrap(['trace', '--api-socket', socket, '--device', 'disk0']).exited,
  ]);
  expect(once.stdout.match(/^_disk0 /gm)).toHaveLength(1);
  // One flush can last for a whole interval.
  await vi.waitFor(() => expect(top.output.stdout).toMatch(/^_disk0 +\d+ +[1-9]/m));
  top.child.kill('SIGTERM');
  expect((await top.exited).status).toBe(0);
  expect(trace.stdout).toMatch(/write sector \d+ \+1 → ok/);
  expect(wrong).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('did you mean _disk0'),
  });
  const metrics = await text(
    await new Promise((resolve) => get({ socketPath: socket, path: '/metrics' }, resolve)),
  );
  expect(metrics).toMatch(/^belltrap_requests_total\{device="_disk0"\} [1-9]/m);
  vm.child.kill('SIGTERM');
  await vm.exited;
});
