// What is written from the schemas. `npm run api:update` brings the files up to date.
import { readFileSync } from 'node:fs';
import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { openApiDocument } from '../../src/api/rest/openapi.js';
import { FRONT_END_FLAGS } from '../../src/cli/run-front-ends.js';
import { KNOWN_FLAGS, LACKING_FLAGS } from '../../src/vmm/config/flags.js';
import { COMMANDS } from '../../src/vmm/control/commands.js';
import { ROOT } from '../helpers/process.js';
import { renderProto } from './render-proto.js';

const PROTO = `${ROOT}proto/vmm.proto`;
const REMEDY = 'a schema has changed: run `npm run api:update`';

test('proto/vmm.proto follows the schemas', async () => {
  await expect(renderProto(readFileSync(PROTO, 'utf8'))).toMatchFileSnapshot(PROTO, REMEDY);
});

test('docs/openapi.json follows the schemas', async () => {
  const text = `${JSON.stringify(openApiDocument(), null, 2)}\n`;
  await expect(text).toMatchFileSnapshot(`${ROOT}docs/openapi.json`, REMEDY);
});

test('a field keeps its number, and the number of one that has gone is never used again', () => {
  const old = `syntax = "proto3"; package belltrap.vmm.v1;
    message VmResizeDisk { uint64 desired_size = 1; bool gone = 2; }`;
  const { root } = protobuf.parse(renderProto(renderProto(old)), { keepCase: true });
  expect(root.lookupType('VmResizeDisk').toJSON()).toMatchObject({
    fields: { desired_size: { id: 1 }, id: { id: 3 } },
    reserved: [[2, 2]],
  });
});

test('the compatibility table has every route and flag, and says which are refused', () => {
  const rows = readFileSync(`${ROOT}docs/compatibility.md`, 'utf8').split('\n');
  const verdict = (name) =>
    rows
      .find((row) => row.split('|')[1]?.includes(`\`${name}\``))
      ?.split('|')[2]
      .trim();
  for (const [name, { later, ours }] of Object.entries(COMMANDS)) {
    expect(verdict(name), name).toBe(later ? 'no' : ours ? 'ours' : 'yes');
  }
  for (const flag of LACKING_FLAGS) expect(verdict(`--${flag}`), flag).toBe('no');
  for (const flag of [...KNOWN_FLAGS, ...FRONT_END_FLAGS]) {
    expect(verdict(`--${flag}`), flag).toMatch(/yes|partly|ours/);
  }
});
