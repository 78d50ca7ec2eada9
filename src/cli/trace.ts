import { createWriteStream, openSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { BelltrapError, codeOf, reasonOf, UsageError } from '../base/errors.js';
import { log } from '../base/log.js';
import { suggest } from '../base/suggest.js';
import { DeviceType } from '../device/device-types.js';
import { option } from '../device/option.js';
import { type OptionValues, parseOptions } from '../device/option-values.js';
import type { TraceResponse } from '../generated/virtio_device.js';
import { virtioDevice } from '../transport/grpc/messages.js';
import { RpcChannel } from '../transport/grpc/rpc-channel.js';
import { RpcError, socketPathOf } from '../transport/grpc/rpc-error.js';
import type { VmInfo } from '../vmm/control/responses.js';
import { describeFlags, readFlags, wantsHelp } from './flags.js';
import { FORMATS, type TraceFormat } from './trace/formats.js';

const optional = true;
const FLAGS = {
  apiSocket: option.path({ description: "a monitor's API socket", optional }),
  device: option.custom('ID', String, { description: "one of that monitor's devices", optional }),
  grpc: option.custom('unix:PATH', String, { description: "or a device's own socket", optional }),
  format: option.choice(['text', 'json', 'perfetto', 'pcap'], {
    description: 'pcap is for a network device',
    default: 'text',
  }),
  output: option.path({ description: 'a new file, in place of standard output', optional }),
  count: option.integer({ description: 'stop after this many requests', min: 1, optional }),
};
type Flags = OptionValues<typeof FLAGS>;

const HELP = `Usage: belltrap trace --api-socket PATH --device ID | --grpc unix:PATH [FLAGS]

Shows a running device's requests as they finish, until Ctrl-C.

${describeFlags(FLAGS).join('\n')}

Example: belltrap trace --api-socket api.sock --device _disk0`;

async function findAddress({ grpc, apiSocket, device }: Flags): Promise<string> {
  if (grpc !== undefined && (apiSocket ?? device) === undefined) return grpc;
  if (grpc !== undefined || apiSocket === undefined) {
    throw new UsageError('give either --api-socket PATH and --device ID, or --grpc unix:PATH');
  }
  using client = new (await import('../api/rest/rest-client.js')).RestClient(apiSocket);
  const { device_tree: tree = {} } = (await client.call('vm.info')) as VmInfo;
  const traceable = Object.values(tree).filter((node) => node.grpc_address);
  const found = traceable.find(({ id }) => id === device)?.grpc_address;
  if (found) return found;
  const remedy = suggest(
    device ?? '',
    traceable.map(({ id }) => id),
  );
  throw new UsageError(`--device must name a device that the monitor has started: ${remedy}`);
}

function openOutput(path: string | undefined, isBinary: boolean): NodeJS.WritableStream {
  if (path === undefined) {
    if (isBinary && process.stdout.isTTY) throw new UsageError('a pcap is no text: give --output');
    return process.stdout;
  }
  try {
    // It can hold a guest's traffic.
    return createWriteStream(path, { fd: openSync(path, 'wx', 0o600) });
  } catch (cause) {
    throw new BelltrapError('CANNOT_CREATE', `cannot make ${path}: ${reasonOf(cause)}`, { cause });
  }
}

async function* render(
  responses: AsyncIterable<TraceResponse>,
  format: TraceFormat,
  count: number,
): AsyncGenerator<string | Uint8Array> {
  let lost = 0;
  yield format.start ?? '';
  try {
    for await (const { requests, dropped } of responses) {
      const shown = requests.slice(0, count);
      yield Buffer.concat(shown.map((request) => Buffer.from(format.request(request))));
      if ((count -= shown.length) === 0) break;
      lost += Number(dropped);
      if (dropped > 0n) yield format.dropped?.(Number(dropped)) ?? '';
    }
  } catch (error) {
    // What was captured is still made a whole file.
    if (!(error instanceof RpcError)) throw error;
    log.notice("the device's process has ended");
  }
  yield format.end ?? '';
  if (lost > 0) log.notice(`${lost} requests were left out, so as not to slow the guest`);
}

/** `belltrap trace`. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    console.log(HELP);
    return 0;
  }
  const flags = parseOptions(FLAGS, readFlags(FLAGS, args));
  const address = await findAddress(flags);
  using channel = new RpcChannel(socketPathOf(address));
  const client = channel.client(virtioDevice);
  const { type, pid, queues } = await client.describe().catch((cause: unknown) => {
    throw new RpcError('UNAVAILABLE', `no device answers at ${address}: is it running?`, { cause });
  });
  const frames = flags.format === 'pcap';
  if (frames && type !== DeviceType.Network)
    throw new UsageError('only a network device has a pcap');
  const output = openOutput(flags.output, frames);
  const name = flags.device ?? address;
  const format = FORMATS[flags.format]({ name, pid, queues: queues.map((queue) => queue.name) });

  using responses = client.trace({ frames });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => responses[Symbol.dispose]());
  await responses.opened;
  log.notice(`tracing ${name}, process ${pid}`);
  await pipeline(render(responses, format, flags.count ?? Infinity), output).catch(
    (error: unknown) => {
      // Its reader, such as `head`, has had enough.
      if (codeOf(error) !== 'EPIPE') throw error;
    },
  );
  return 0;
}
