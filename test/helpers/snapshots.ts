import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { contentsCodec, Header, headerFor } from '../../src/vmm/snapshot/snapshot-file.js';
import { scratch } from './scratch.js';

/** Pauses a VM and saves it. Gives the `url` to restore it from, and its `file`. */
export async function save(vm) {
  const folder = join(scratch(), 'saved');
  if ((await vm.state()) === 'Running') await vm.send('vm.pause');
  await vm.send('vm.snapshot', { destination_url: `file://${folder}` });
  return { url: `file://${folder}`, file: join(folder, 'snapshot') };
}

/** The URL of a snapshot with these bytes. */
export function snapshotOf(bytes) {
  const folder = scratch();
  writeFileSync(join(folder, 'snapshot'), bytes);
  return `file://${folder}`;
}

export function contentsOf(file) {
  const bytes = readFileSync(file);
  return contentsCodec.decode(bytes.subarray(Number(Header.read(bytes).contentsOffset)));
}

/** The URL of a copy whose contents `change` has edited, with checksums to match. */
export function forged(file, change) {
  const [bytes, contents] = [readFileSync(file), contentsOf(file)];
  const offset = Number(Header.read(bytes).contentsOffset);
  change(contents);
  const encoded = contentsCodec.encode(contents);
  const pages = bytes.subarray(Header.size, offset);
  return snapshotOf(Buffer.concat([headerFor(encoded, offset), pages, encoded]));
}
