import { BelltrapError, UsageError } from '../../base/errors.js';

/** A failed call. `code` is the name of its gRPC status, such as `INVALID_ARGUMENT`. */
export class RpcError extends BelltrapError {}

/** The path in `unix:PATH` or `unix://PATH`, which is the only kind of address that is served. */
export function socketPathOf(address: string): string {
  const path = /^unix:(?:\/\/(?=\/))?(.+)$/s.exec(address)?.[1];
  if (path !== undefined) return path;
  throw new UsageError(`'${address}' is no gRPC address: write it as unix:PATH`);
}
