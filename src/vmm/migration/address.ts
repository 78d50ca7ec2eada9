import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { reasonOf, UsageError } from '../../base/errors.js';

/** One side's certificate and key, and the authority that signs both sides'. */
export interface Credentials {
  readonly ca: Buffer;
  readonly cert: Buffer;
  readonly key: Buffer;
}

/** Where a migration goes. */
export type Address = { readonly url: string } & (
  | { readonly path: string }
  | { readonly host: string; readonly port: number; readonly tls: Credentials | undefined }
);

/** The files have Cloud Hypervisor's names, which are QEMU's too. */
function readCredentials(folder: string, side: 'client' | 'server'): Credentials {
  const read = (name: string): Buffer => {
    try {
      return readFileSync(join(folder, name));
    } catch (cause) {
      throw new UsageError(`tls_dir needs ${join(folder, name)}: ${reasonOf(cause)}`, { cause });
    }
  };
  return { ca: read('ca-cert.pem'), cert: read(`${side}-cert.pem`), key: read(`${side}-key.pem`) };
}

export function parseAddress(
  url: string,
  tlsDir: string | undefined,
  side: 'client' | 'server',
): Address {
  const path = /^unix:(.+)$/s.exec(url)?.[1];
  if (path !== undefined) {
    if (tlsDir === undefined) return { url, path };
    throw new UsageError('tls_dir is for tcp: and not for unix:, so leave it out');
  }
  const [, bracketed, plain, digits] = /^tcp:(?:\[([^\]]+)\]|([^:[\]]+)):(\d+)$/.exec(url) ?? [];
  const [host, port] = [bracketed ?? plain, Number(digits)];
  if (host === undefined || port < 1 || port > 0xffff) {
    throw new UsageError(`${url} is no address: write it like unix:/run/vm.sock or tcp:host:6000`);
  }
  return { url, host, port, tls: tlsDir === undefined ? undefined : readCredentials(tlsDir, side) };
}
