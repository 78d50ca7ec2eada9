// Cloud Hypervisor's REST routes, with its statuses and its error bodies.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../../base/errors.js';
import { COMMAND_NAMES, type CommandName, commandOf } from '../../vmm/control/commands.js';
import type { ControlLoop } from '../../vmm/control/control-loop.js';
import { RequestError } from '../../vmm/errors.js';
import { dispatch, parseRequest, statusOf } from '../dispatch.js';
import { methodOf, ROUTE_PREFIX } from '../names.js';
import { PAGES } from './pages.js';
import { refuse, reply } from './reply.js';

const ROUTES = new Map(COMMAND_NAMES.map((name) => [`${ROUTE_PREFIX}${name}`, name]));

/** A request that has arrived whole. */
export interface Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly body: Buffer;
  readonly fds: readonly number[];
}

/** The status of a success that has no body. */
export const emptyStatusOf = (name: CommandName): number => (name === 'vmm.shutdown' ? 200 : 204);

function causesOf(name: CommandName, error: unknown): string[] {
  if (error instanceof RequestError) return ['Failed to deserialize JSON', error.message];
  if (statusOf(name, error) === 429) return ['Too Many Requests', messageOf(error)];
  return ['Error from API', commandOf(name).failure, messageOf(error)];
}

/** Only an action on the VM minds a body that it has no use for. */
function fits(name: CommandName, { request, body }: Exchange): boolean {
  const { request: schema, query } = commandOf(name);
  if (request.method !== methodOf(name)) return false;
  return schema ? body.length > 0 : body.length === 0 || !!query || name === 'vmm.shutdown';
}

async function runCommand(loop: ControlLoop, name: CommandName, exchange: Exchange): Promise<void> {
  const { response, body, fds } = exchange;
  try {
    const request = commandOf(name).request && (await parseRequest(body));
    const result = await dispatch(loop, name, request, fds);
    reply(response, result === undefined ? emptyStatusOf(name) : 200, result);
  } catch (error) {
    reply(response, statusOf(name, error), causesOf(name, error));
  }
}

/** Answers one request. */
export async function route(loop: ControlLoop, exchange: Exchange): Promise<void> {
  const { request, response } = exchange;
  // The target may be a whole URL (RFC 9112, 3.2.2).
  const path = request.url!.replace(/^http:\/\/[^/]*|\?.*/g, '');
  const [name, page] = [ROUTES.get(path), PAGES.get(path)];
  if (name && fits(name, exchange)) await runCommand(loop, name, exchange);
  else if (page && request.method === 'GET') await page(loop, response);
  else refuse(response, (name ?? page) ? 400 : 404);
}
