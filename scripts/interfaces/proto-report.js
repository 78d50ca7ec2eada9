import protobuf from 'protobufjs';
import { filesIn } from '../build/tools.js';

function* linesOf(node) {
  const name = node.fullName.slice(1);
  for (const { name: field, id, type, repeated, map, keyType, partOf } of node.fieldsArray ?? []) {
    const kind = map ? `map<${keyType}, ${type}>` : `${repeated ? 'repeated ' : ''}${type}`;
    yield `${name}.${field} = ${id}: ${kind}${partOf ? ` in ${partOf.name}` : ''}`;
  }
  for (const [value, id] of Object.entries(node.values ?? {})) yield `${name}.${value} = ${id}`;
  for (const { name: method, requestType, responseType, responseStream } of node.methodsArray ??
    []) {
    yield `${name}/${method}: ${requestType} -> ${responseStream ? 'stream ' : ''}${responseType}`;
  }
  for (const child of node.nestedArray ?? []) yield* linesOf(child);
}

/** A line for each field, enum value and RPC. Lines may be added, and never changed or removed. */
export function protoReport() {
  const root = new protobuf.Root();
  root.loadSync(
    filesIn('proto').filter((file) => file.endsWith('.proto')),
    { keepCase: true },
  );
  return `${[...linesOf(root)].sort().join('\n')}\n`;
}
