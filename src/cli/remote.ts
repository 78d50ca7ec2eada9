// `belltrap remote`: the sub-commands of `ch-remote`, over REST or D-Bus.
import { type ApiClient, ApiError } from '../api/client.js';
import { subCommandOf } from '../api/names.js';
import { settlesWithin } from '../base/deadline.js';
import { codeOf, messageOf, UsageError } from '../base/errors.js';
import { suggest } from '../base/suggest.js';
import type { Flags } from '../vmm/config/flags.js';
import { COMMAND_NAMES, type CommandName } from '../vmm/control/commands.js';
import { MIGRATION_ENDS, type VmmEvent } from '../vmm/control/events.js';
import { DBUS_FLAGS, takeDBusTarget, takeEndpoint, takeValue } from './api-flags.js';
import { wantsHelp } from './flags.js';
import { requestOf, syntaxOf } from './remote-commands.js';
import { remoteHelp } from './remote-help.js';
import { ProgressBar } from './remote-progress.js';

const TARGET_FLAGS = ['api-socket', ...DBUS_FLAGS];
const SUB_COMMANDS = new Map(COMMAND_NAMES.map((name) => [subCommandOf(name), name]));
/** The commands that report their progress. */
const LONG = /snapshot|restore|coredump|migration/;
const LATE_EVENTS_MS = 2000;

/** Unlike `run`'s, each of these flags takes at most one word. */
function splitArguments(args: readonly string[]): { words: string[]; flags: Flags } {
  const [words, rest] = [[] as string[], [...args]];
  const flags: Flags = new Map();
  for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
    const [, name, inline] = /^--([\w-]+)(?:=(.*))?$/s.exec(arg) ?? [];
    if (name === undefined) {
      words.push(arg);
      continue;
    }
    const isBare = name === 'dbus-system-bus' || rest[0]?.startsWith('--');
    const value = inline ?? (isBare ? undefined : rest.shift());
    flags.set(name, [flags.get(name) ?? [], value ?? []].flat());
  }
  return { words, flags };
}

/** Takes the flags that say where the monitor is, and gives the way to reach it. */
function takeTarget(flags: Flags): () => Promise<ApiClient> {
  const [socket, bus] = [takeEndpoint(flags, 'api-socket'), takeDBusTarget(flags)];
  return async () => {
    if (bus && !socket) return (await import('../api/dbus/dbus-client.js')).DBusClient.connect(bus);
    if (bus || !socket || !('path' in socket)) {
      throw new UsageError('say where the monitor is: give --api-socket PATH, or the D-Bus flags');
    }
    return new (await import('../api/rest/rest-client.js')).RestClient(socket.path);
  };
}

function takeOwnFlags(flags: Flags, known: readonly string[]): Map<string, string> {
  const unknown = [...flags.keys()].find((name) => !known.includes(name));
  if (unknown) {
    const all = [...known, ...TARGET_FLAGS].map((name) => `--${name}`);
    throw new UsageError(`unknown flag --${unknown}: ${suggest(`--${unknown}`, all)}`);
  }
  return new Map([...flags.keys()].map((name) => [name, takeValue(flags, name)!]));
}

/** The descriptors that a request names, to be sent with it. */
function fdsOf(request: unknown = {}): number[] {
  const { fds = [], net_fds: cards = [] } = request as { fds?: number[]; net_fds?: unknown[] };
  return [...fds, ...cards.flatMap((card) => fdsOf(card))];
}

/** Shows progress on a terminal. A migration is followed to its end, to exit by its outcome. */
async function callAndFollow(
  client: ApiClient,
  name: CommandName,
  request: unknown,
): Promise<void> {
  using bar = process.stderr.isTTY ? new ProgressBar(process.stderr) : undefined;
  const ends = name === 'vm.snapshot' ? ['snapshotted'] : MIGRATION_ENDS;
  let conclude: (event?: VmmEvent) => void;
  const outcome = new Promise<VmmEvent | undefined>((resolve) => (conclude = resolve));
  const feed = await client
    .watch((event) => {
      bar?.show(event);
      if (ends.includes(event.event)) conclude(event);
    })
    .catch((error: unknown) => {
      // Cloud Hypervisor has no route for events.
      if (codeOf(error) !== 'REFUSED') throw error;
    });
  await client.call(name, request, fdsOf(request));
  void feed?.ended.then(() => conclude());
  // Events come by another connection, so the answer can overtake those that finish the bar.
  if (name === 'vm.snapshot' && feed && bar) await settlesWithin(outcome, LATE_EVENTS_MS);
  if (name !== 'vm.send-migration' || !feed) return;
  const last = await outcome;
  if (last?.event === 'migration-finished') return;
  const reason = last ? (last.properties?.reason ?? "see the monitor's log") : 'the monitor ended';
  throw new ApiError('REFUSED', `the migration failed: ${reason}`);
}

/** Runs one sub-command, and hands `print` each answer or event. */
export async function runRemote(args: string[], print: (json: unknown) => void): Promise<void> {
  const { words, flags } = splitArguments(args);
  const [typed, ...rest] = words;
  if (typed === undefined) throw new UsageError("give a command: see 'belltrap remote --help'");
  const name = SUB_COMMANDS.get(typed);
  if (!name && typed !== 'events') {
    const known = [...SUB_COMMANDS.keys(), 'events'];
    throw new UsageError(`unknown command ${typed}: ${suggest(typed, known)}`);
  }
  const connect = takeTarget(flags);
  const given = takeOwnFlags(flags, Object.keys((name && syntaxOf(name).flags) ?? {}));
  const request = await (name && requestOf(name, rest, given))?.catch((cause: unknown) => {
    throw new UsageError(`${typed}: ${messageOf(cause)}`, { cause });
  });
  using client = await connect();
  if (!name) {
    await (
      await client.watch(print)
    ).ended;
  } else if (LONG.test(name)) {
    await callAndFollow(client, name, request);
  } else {
    const answer = await client.call(name, request, fdsOf(request));
    if (answer !== undefined) print(answer);
  }
}

/** `belltrap remote`. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) process.stdout.write(remoteHelp());
  else await runRemote(args, (json) => console.log(JSON.stringify(json)));
  return 0;
}
