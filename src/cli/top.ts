import { setTimeout as sleep } from 'node:timers/promises';
import { RestClient } from '../api/rest/rest-client.js';
import { option } from '../device/option.js';
import { parseOptions } from '../device/option-values.js';
import type { VmCounters, VmInfo } from '../vmm/control/responses.js';
import { describeFlags, readFlags, wantsHelp } from './flags.js';
import { type Sample, TopView } from './top/view.js';

const FLAGS = {
  apiSocket: option.path({ description: "the monitor's API socket" }),
  intervalMs: option.integer({ description: 'the time between looks', min: 50, default: 1000 }),
  count: option.integer({ description: 'stop after this many tables', min: 1, optional: true }),
};

const HELP = `Usage: belltrap top --api-socket PATH [FLAGS]

Shows what each of a VM's devices is doing. Leave with q or Ctrl-C.

${describeFlags(FLAGS).join('\n')}

Example: belltrap top --api-socket api.sock`;

const [HOME, CLEAR_LINE, CLEAR_BELOW] = ['\x1b[H', '\x1b[K', '\x1b[J'];

/** Takes over the terminal until disposed. `quit` is called for q and for Ctrl-C. */
function fullScreen(quit: () => void): Disposable {
  const { stdin, stdout } = process;
  stdout.write('\x1b[?1049h\x1b[?25l');
  if (stdin.isTTY) {
    stdin.setRawMode(true).on('data', (keys: Buffer) => {
      if (keys.includes('q') || keys.includes('\x03')) quit();
    });
  }
  return {
    [Symbol.dispose]() {
      if (stdin.isTTY) stdin.setRawMode(false).pause();
      stdout.write('\x1b[?25h\x1b[?1049l');
    },
  };
}

async function look(
  client: RestClient,
): Promise<{ state: string; samples: Record<string, Sample> }> {
  const { state, device_tree: tree } = (await client.call('vm.info')) as VmInfo;
  const all = tree ? ((await client.call('vm.counters')) as VmCounters) : {};
  const samples = Object.entries(all).map(
    ([id, counters]) => [id, { pid: tree?.[id]?.pid, counters }] as const,
  );
  return { state, samples: Object.fromEntries(samples) };
}

function draw(state: string, view: TopView): void {
  const { isTTY, columns, rows } = process.stdout;
  const lines = [`VM: ${state}`, ...view.render((isTTY && columns) || 80)];
  if (!isTTY) console.log(`${lines.join('\n')}\n`);
  // The line is cleared first: after a full one, clearing would take its last character.
  else
    process.stdout.write(
      HOME +
        lines
          .slice(0, (rows || 24) - 1)
          .map((line) => `${CLEAR_LINE}${line}\r\n`)
          .join('') +
        CLEAR_BELOW,
    );
}

/** `belltrap top`. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    console.log(HELP);
    return 0;
  }
  const { apiSocket, intervalMs, count = Infinity } = parseOptions(FLAGS, readFlags(FLAGS, args));
  using client = new RestClient(apiSocket);
  const [view, leaving] = [new TopView(), new AbortController()];
  const first = await look(client);
  view.update(first.samples, 1);
  const quit = (): void => leaving.abort();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, quit);
  process.stdout.on('error', quit);
  using screen = process.stdout.isTTY ? fullScreen(quit) : undefined;
  if (screen) draw(first.state, view);
  for (let shown = 0, last = performance.now(); shown < count; shown++) {
    if (!(await sleep(intervalMs, true, { signal: leaving.signal }).catch(() => false))) break;
    const { state, samples } = await look(client);
    view.update(samples, (performance.now() - last) / 1000);
    last = performance.now();
    draw(state, view);
  }
  return 0;
}
