// What every front end does between its own wire format and the control loop.
import { decodeText } from '../base/decode-text.js';
import { codeOf, messageOf } from '../base/errors.js';
import { log } from '../base/log.js';
import { isRecord } from '../vmm/config/parse.js';
import { type CommandName, commandOf } from '../vmm/control/commands.js';
import type { ControlLoop } from '../vmm/control/control-loop.js';
import { RequestError } from '../vmm/errors.js';

/** A request's JSON. An error gives the line and the column. */
export async function parseRequest(body: Buffer | string): Promise<unknown> {
  try {
    const text = typeof body === 'string' ? body : decodeText(body);
    try {
      return JSON.parse(text);
    } catch (error) {
      (await import('./json-syntax.js')).parseSyntax(text, false);
      throw error;
    }
  } catch (error) {
    throw new RequestError(messageOf(error));
  }
}

/** A client's descriptor numbers mean something else in this process. */
function replaceFds(net: unknown, fds: readonly number[]): void {
  if (!isRecord(net)) return;
  if (fds.length === 0 && Array.isArray(net.fds) && net.fds.length > 0) {
    log.warn('fds in a request are ignored: send the descriptors with vm.add-net, by SCM_RIGHTS');
  }
  net.fds = fds.length > 0 ? fds : undefined;
}

/** Deals `fds` out to the cards of a VM that is restored or received, in order. */
function dealFds(request: unknown, fds: readonly number[]): void {
  const cards: unknown[] =
    isRecord(request) && Array.isArray(request.net_fds) ? request.net_fds : [];
  let dealt = 0;
  for (const card of cards.filter(isRecord)) {
    card.fds = fds.slice(dealt, (dealt += Number(card.num_fds)));
  }
  if (dealt === fds.length) return;
  throw new RequestError(`net_fds does not match the ${fds.length} descriptors that came with it`);
}

/** Runs a command for another process. `fds` are the descriptors that came with it. */
export async function dispatch(
  loop: ControlLoop,
  name: CommandName,
  request: unknown,
  fds: readonly number[] = [],
): Promise<unknown> {
  if (name === 'vm.add-net') {
    replaceFds(request, fds);
  } else if (name === 'vm.restore' || name === 'vm.receive-migration') {
    dealFds(request, fds);
  } else if (fds.length > 0 && !commandOf(name).later) {
    throw new RequestError(`${name} takes no descriptors: send none`);
  } else if (name === 'vm.create' && isRecord(request) && Array.isArray(request.net)) {
    for (const net of request.net) replaceFds(net, []);
  }
  // The loop checks the request against the command's schema.
  const send = loop.send.bind(loop) as (name: CommandName, request: unknown) => Promise<unknown>;
  return send(name, request);
}

/** The HTTP status of a command's error. The other front ends go by it too. */
export function statusOf(name: CommandName, error: unknown): number {
  if (error instanceof RequestError) return 400;
  return commandOf(name).statuses?.[codeOf(error) ?? ''] ?? 500;
}

/** An error in one line: Cloud Hypervisor's words for the command, then the cause. */
export function describeFailure(name: CommandName, error: unknown): string {
  return `${commandOf(name).failure}: ${messageOf(error)}`;
}
