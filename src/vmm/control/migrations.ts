// vm.send-migration and vm.receive-migration.
import { addAbortListener } from 'node:events';
import { messageOf, UsageError } from '../../base/errors.js';
import { log } from '../../base/log.js';
import type { Offer } from '../../generated/snapshot.js';
import { MigrationError } from '../errors.js';
import { parseAddress } from '../migration/address.js';
import { Departure } from '../migration/departure.js';
import type { Link } from '../migration/link.js';
import { Listener } from '../migration/listener.js';
import { receiveGuest } from '../migration/reception.js';
import { Witness } from '../migration/witness.js';
import { checkPlan } from '../snapshot/check-plan.js';
import { checkVersion } from '../snapshot/snapshot-file.js';
import type { CommandRequest } from './commands.js';
import { kvmMachine, watcherOf } from './kvm-work.js';
import type { LifeCycle } from './life-cycle.js';

type SendRequest = CommandRequest<'vm.send-migration'>;

/** Of `downtime_ms`, the part for the last pages. The rest is for stopping and starting devices. */
const COPY_SHARE = 0.5;
const MAX_TIMER_MS = 2 ** 31 - 1;

const shuttingDown = (): Error => new MigrationError('CANCELLED', 'the monitor is shutting down');

/** Everything up to the pause. The guest runs, and the control loop takes queries. */
async function copyAhead(departure: Departure, request: SendRequest): Promise<void> {
  const { timeout_s: seconds, timeout_strategy: strategy, downtime_ms: downtime } = request;
  let late = false;
  const onTimeout = (): void => {
    late = true;
    const message = `the guest did not move within ${seconds} s: raise timeout_s or downtime_ms`;
    if (strategy === 'Cancel') departure.link.cut(new MigrationError('CANCELLED', message));
  };
  const timer = setTimeout(onTimeout, Math.min(seconds * 1000, MAX_TIMER_MS));
  try {
    await departure.offer();
    await departure.copy(downtime * COPY_SHARE, () => late);
  } finally {
    clearTimeout(timer);
  }
}

/** Runs alone. If it throws before `go`, or the destination has refused, the guest is as it was. */
async function handOver(vm: LifeCycle, departure: Departure): Promise<Record<string, string>> {
  const machine = kvmMachine(vm, 'Running', 'Paused');
  const [running, pausedAt] = [vm.state === 'Running', performance.now()];
  departure.checkUnchanged();
  if (running) await vm.pause();
  const fate = await departure.stage().then(
    () => departure.go(),
    (error: unknown) => error as Error,
  );
  if (fate === 'unknown') {
    const remedy = 'it stays paused here, so delete it if it runs there, and else resume it';
    throw new MigrationError('LINK_FAILED', `the link failed during the handover: ${remedy}`);
  }
  if (fate !== 'arrived') {
    await (running ? vm.resume() : machine.acquire());
    throw fate;
  }
  const figures = {
    downtime_ms: departure.settledAt - pausedAt,
    iterations: departure.passes,
    bytes: departure.link.sent,
  };
  return Object.fromEntries(Object.entries(figures).map(([name, n]) => [name, n.toFixed()]));
}

async function migrate(vm: LifeCycle, departure: Departure, request: SendRequest): Promise<void> {
  using _stop = addAbortListener(vm.stopping.signal, () => departure.link.cut(shuttingDown()));
  const end = async (event: string, properties: Record<string, string>): Promise<void> => {
    await departure[Symbol.asyncDispose]();
    vm.busy = undefined;
    vm.hub.report('vm', event, properties);
  };
  try {
    await copyAhead(departure, request);
    await vm.executor.run(async () => {
      const figures = await handOver(vm, departure);
      if (!request.preserve_source) await vm.delete();
      await end('migration-finished', figures);
    });
  } catch (error) {
    const reason = messageOf(error);
    if (!vm.stopping.signal.aborted) log.warn(`the migration has failed: ${reason}`);
    await departure.link.sayLast({ failure: reason });
    await end('migration-failed', { reason });
  }
}

/** Answers once it has connected. The outcome is an event. */
export async function send(vm: LifeCycle, request: SendRequest): Promise<void> {
  const machine = kvmMachine(vm, 'Running', 'Paused');
  const { local, preserve_source: preserve } = request;
  const address = parseAddress(request.destination_url, request.tls_dir, 'client');
  if (local && !('path' in address)) throw new UsageError('local=on needs a unix: address');
  if (local && preserve)
    throw new UsageError('local=on gives the memory away: drop preserve_source');
  // A guest that may have gone to one destination must not go to another.
  await machine.acquire();
  const itinerary = { address, local, preserve, paused: vm.state === 'Paused' };
  const departure = await Departure.connect(machine, itinerary, watcherOf(vm, 'send-migration'));
  vm.busy = 'a migration is under way';
  vm.hub.report('vm', 'migration-started');
  migrate(vm, departure, request).catch((error: unknown) => log.error(error));
}

/** The first caller that has a VM to give. The listener goes to its witness, or is closed. */
function awaitOffer(listener: Listener, signal: AbortSignal): Promise<[Link, Offer, Witness]> {
  return new Promise((resolve, reject) => {
    const waiting = addAbortListener(signal, () => {
      listener[Symbol.dispose]();
      reject(shuttingDown());
    });
    listener.onCall = (link, { offer }) => {
      if (!offer) return link[Symbol.dispose]();
      waiting[Symbol.dispose]();
      resolve([link, offer, new Witness(listener, link, offer.id)]);
    };
  });
}

/** Answers when the VM is here. */
export async function receive(
  vm: LifeCycle,
  request: CommandRequest<'vm.receive-migration'>,
): Promise<void> {
  vm.vacant();
  const address = parseAddress(request.receiver_url, request.tls_dir, 'server');
  vm.witness?.[Symbol.dispose]();
  const offered = awaitOffer(await Listener.open(address), vm.stopping.signal);
  vm.hub.report('vm', 'migration-receive-ready');
  const [link, offer, witness] = await offered;
  using _stop = addAbortListener(vm.stopping.signal, () => link.cut(shuttingDown()));
  vm.witness = witness;
  vm.hub.report('vm', 'migration-receive-started');
  try {
    checkVersion(offer.version, 'the source');
    const plan = checkPlan(offer.plan, { ...request, prepare: vm.prepare });
    await vm.adopt(plan.config, 'Paused', (listener) => receiveGuest(link, offer, plan, listener));
  } catch (error) {
    await witness.failed(error);
    vm.hub.report('vm', 'migration-receive-failed', { reason: messageOf(error) });
    throw error;
  }
  try {
    if (!offer.paused) await vm.resume();
  } finally {
    await witness.arrived();
  }
  vm.hub.report('vm', 'migration-receive-finished');
}
