// The routes that are not commands. All are GET, and all are our own.
import type { ServerResponse } from 'node:http';
import { MiB } from '../../base/size.js';
import type { ControlLoop } from '../../vmm/control/control-loop.js';
import { StateError } from '../../vmm/errors.js';
import { EVENTS_ROUTE, ROUTE_PREFIX } from '../names.js';
import { formatMetrics, METRICS_TYPE } from './metrics.js';
import { reply } from './reply.js';

type Page = (loop: ControlLoop, response: ServerResponse) => void | Promise<void>;

/** A client that is this far behind is cut off, so that it knows that it has missed events. */
const MAX_BACKLOG = MiB;

const streamEvents: Page = (loop, response) => {
  response.writeHead(200, { 'Content-Type': 'application/x-ndjson' }).flushHeaders();
  const subscription = loop.events.subscribe({
    next(event) {
      response.write(`${JSON.stringify(event)}\n`);
      if (response.writableLength > MAX_BACKLOG) response.destroy();
    },
    complete: () => response.end(),
  });
  response.once('close', () => subscription.unsubscribe());
  // A client that has gone would otherwise not be noticed until the next event.
  response.socket?.once('end', () => response.destroy());
};

/** With no VM running there is nothing to count, which is no error to a scraper. */
const sendMetrics: Page = async (loop, response) => {
  const counters = await loop.send('vm.counters').catch((error: unknown) => {
    if (error instanceof StateError) return {};
    throw error;
  });
  response.writeHead(200, { 'Content-Type': METRICS_TYPE }).end(formatMetrics(counters));
};

/** By path. */
export const PAGES = new Map<string, Page>([
  ['/metrics', sendMetrics],
  [`${ROUTE_PREFIX}${EVENTS_ROUTE}`, streamEvents],
  [
    `${ROUTE_PREFIX}openapi.json`,
    async (_, response) => reply(response, 200, (await import('./openapi.js')).openApiDocument()),
  ],
]);
