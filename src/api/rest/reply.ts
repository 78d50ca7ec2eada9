import { type ServerResponse, STATUS_CODES } from 'node:http';

/** Cloud Hypervisor's client needs `Content-Length` spelled just so, and cannot read chunks. */
export function reply(response: ServerResponse, status: number, value?: unknown): void {
  const body = value === undefined ? '' : JSON.stringify(value);
  const length = status === 204 ? {} : { 'Content-Length': Buffer.byteLength(body) };
  response.writeHead(status, { 'Content-Type': 'application/json', ...length }).end(body);
}

/** An error whose body is only the status's own words. */
export function refuse(response: ServerResponse, status: number): void {
  reply(response, status, [STATUS_CODES[status]]);
}
