// Writes proto/vmm.proto from the table of commands. Numbers that the old file has are kept.
import protobuf from 'protobufjs';
import { enumValueOf, isCarried, needsPresence } from '../../src/api/grpc/messages.js';
import { pascalCase, rpcMethodOf } from '../../src/api/names.js';
import { typeNameOf } from '../../src/api/type-names.js';
import { shapeOf } from '../../src/vmm/config/shape.js';
import { COMMAND_NAMES, commandOf } from '../../src/vmm/control/commands.js';
import { EventSchema } from '../../src/vmm/control/responses.js';

const PACKAGE = 'belltrap.vmm.v1';
const HEADER = `// The monitor's commands. Fields are those of the REST API's JSON: see docs/api.md.
// A field that is zero or empty is unset, and takes its default. Where zero is a value of its own,
// the field is in a oneof.
//
// This file follows the schemas in src/vmm. After changing one, run \`npm run api:update\`.
syntax = "proto3";

package ${PACKAGE};
`;
const MAP_NAMES = { VmCountersValues: 'DeviceCounters' };
const indent = (lines) => lines.map((line) => `  ${line}`);

/** Gives each name its old number or a new one, and lists the numbers that are no longer used. */
function numbering(names, old, reserved = []) {
  const retired = Object.entries(old).flatMap(([name, n]) => (names.includes(name) ? [] : n));
  const unused = [...reserved.map(([n]) => n), ...retired].filter((n) => n > 0);
  let last = Math.max(0, ...Object.values(old), ...unused);
  const numbers = Object.fromEntries(names.map((name) => [name, old[name] ?? ++last]));
  return { numbers, reserved: unused.length > 0 ? [`reserved ${unused.join(', ')};`] : [] };
}

export function renderProto(oldText) {
  const { root } = protobuf.parse(oldText, { keepCase: true });
  const oldOf = (name) => root.lookup(PACKAGE)?.get(name);
  const messages = new Map([['Empty', 'message Empty {}']]);
  const names = new Map();

  function renderEnum(owner, field, options) {
    const [name, values] = [pascalCase(field), options.map((each) => enumValueOf(field, each))];
    const old = oldOf(owner)?.get(name);
    const { numbers, reserved } = numbering(values, { ...old?.values }, old?.reserved);
    const all = Object.entries({ [enumValueOf(field, 'Unspecified')]: 0, ...numbers });
    const lines = all.map(([value, number]) => `${value} = ${number};`);
    return [`enum ${name} {`, ...indent([...reserved, ...lines]), '}'];
  }

  function typeOf(shape, owner, field) {
    if (shape.kind === 'integer') return shape.most < 2 ** 32 ? 'uint32' : 'uint64';
    if (shape.kind === 'choice') return pascalCase(field);
    if (shape.kind === 'group' || shape.kind === 'map') {
      return declare(shape, owner + pascalCase(field));
    }
    return shape.kind === 'boolean' ? 'bool' : 'string';
  }

  function renderField(owner, field, number) {
    const { name, shape, initial } = field;
    const type = typeOf(shape.item ?? shape, owner, name);
    const full = { list: `repeated ${type}`, map: `map<string, ${type}>` }[shape.kind] ?? type;
    const line = `${full} ${name} = ${number};`;
    const note = initial && typeof initial !== 'object' ? ` // Default: ${initial}.` : '';
    return (needsPresence(field) ? `oneof opt_${name} { ${line} }` : line) + note;
  }

  function declare(shape, fallback) {
    const isMap = shape.kind === 'map';
    const known = isMap ? MAP_NAMES[fallback] : (typeNameOf(shape) ?? names.get(shape.identity));
    const name = known ?? fallback;
    if (messages.has(name)) return name;
    messages.set(name, '');
    names.set(shape.identity, name);
    const fields = isMap ? [{ name: 'values', shape }] : shape.fields.filter(isCarried);
    const old = Object.fromEntries(oldOf(name)?.fieldsArray.map((f) => [f.name, f.id]) ?? []);
    const fieldNames = fields.map((field) => field.name);
    const { numbers, reserved } = numbering(fieldNames, old, oldOf(name)?.reserved);
    const lines = [
      ...fields.flatMap((f) => (f.shape.options ? renderEnum(name, f.name, f.shape.options) : [])),
      ...reserved,
      ...fields
        .toSorted((a, b) => numbers[a.name] - numbers[b.name])
        .map((field) => renderField(name, field, numbers[field.name])),
    ];
    messages.set(name, [`message ${name} {`, ...indent(lines), '}'].join('\n'));
    return name;
  }

  const methods = COMMAND_NAMES.flatMap((name) => {
    const { summary, later, request, response } = commandOf(name);
    const [input, output] = [request, response].map((schema) =>
      schema ? declare(shapeOf(schema), pascalCase(name)) : 'Empty',
    );
    const comment = later ? `Refused: ${later} devices are not supported yet` : summary;
    return [`// ${comment}.`, `rpc ${rpcMethodOf(name)}(${input}) returns (${output});`];
  });
  const events = [
    '// Events from now on. The stream ends with the monitor, or if the client falls far behind.',
    `rpc Events(Empty) returns (stream ${declare(shapeOf(EventSchema))});`,
  ];
  const service = ['service Vmm {', ...indent([...methods, ...events]), '}'].join('\n');
  return `${HEADER}\n${[service, ...messages.values()].join('\n\n')}\n`;
}
