// Generates src/generated/NAME.ts from each proto/NAME.proto: message types, and the schema that
// protobufjs encodes them by.
import { basename } from 'node:path';
import protobuf from 'protobufjs';
import { filesIn, writeIfChanged } from './tools.js';

const SCALARS = { string: 'string', bool: 'boolean', bytes: 'Uint8Array' };
const nameOf = (type) =>
  type.parent instanceof protobuf.Type ? nameOf(type.parent) + type.name : type.name;

function typeOf(field) {
  const scalar = SCALARS[field.type] ?? (field.type.endsWith('64') ? 'bigint' : 'number');
  const item = field.resolvedType ? nameOf(field.resolvedType) : scalar;
  if (field.map) return `Record<string, ${item}>`;
  return field.repeated ? `${item}[]` : item;
}

function declareField(field) {
  const single = !field.repeated && !field.map;
  const optional = field.partOf || (single && field.resolvedType instanceof protobuf.Type);
  return `  ${field.name}${optional ? '?' : ''}: ${typeOf(field)};\n`;
}

function declareMethod({ name, resolvedRequestType, resolvedResponseType, responseStream }) {
  const [request, response] = [resolvedRequestType, resolvedResponseType].map(nameOf);
  return `  ${name}: { request: ${request}; response: ${response}; stream: ${!!responseStream} };\n`;
}

function* declare(node) {
  if (node instanceof protobuf.Type) {
    const fields = node.fieldsArray.map(declareField).join('');
    yield `export type ${nameOf(node)} = ${fields ? `{\n${fields}}` : 'Record<string, never>'};`;
  } else if (node instanceof protobuf.Enum) {
    const names = Object.keys(node.values).map((name) => `'${name}'`);
    yield `export type ${nameOf(node)} = ${names.join(' | ')};`;
  } else if (node instanceof protobuf.Service) {
    yield `export type ${node.name} = {\n${node.methodsArray.map(declareMethod).join('')}};`;
  }
  for (const child of node.nestedArray ?? []) yield* declare(child);
}

export function generateProto() {
  for (const file of filesIn('proto').filter((name) => name.endsWith('.proto'))) {
    const root = protobuf.loadSync(file).resolveAll();
    const schema = `export const schema: object = ${JSON.stringify(root.toJSON())};`;
    const text = [`// Generated from ${file}.`, ...declare(root), schema].join('\n\n');
    writeIfChanged(`src/generated/${basename(file, '.proto')}.ts`, `${text}\n`);
  }
}
