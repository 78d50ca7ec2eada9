// Generates src/generated/NAME.ts from each proto/NAME.proto: message types, and the schema that
// src/transport/grpc/message-codec.ts encodes them by.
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

const WIRE_TYPES = ['bool', 'bytes', 'string', 'uint32', 'uint64'];
const fullNameOf = (type) => type.fullName.slice(1);

function describeField({ id, name, type, resolvedType, map, keyType, repeated, partOf }) {
  if ((!resolvedType && !WIRE_TYPES.includes(type)) || (map && keyType !== 'string')) {
    throw new Error(`the codec does not know the type of the field ${name}`);
  }
  const shape = (map && 'map') || (repeated && 'list') || undefined;
  return {
    id,
    name,
    type: resolvedType ? fullNameOf(resolvedType) : type,
    shape,
    oneof: partOf?.name,
  };
}

function describeMethod({ name, resolvedRequestType, resolvedResponseType, responseStream }) {
  const [request, response] = [resolvedRequestType, resolvedResponseType].map(fullNameOf);
  return [name, { request, response, stream: !!responseStream }];
}

function describe(node, schema = { messages: {}, enums: {}, services: {} }) {
  if (node instanceof protobuf.Type) {
    schema.messages[fullNameOf(node)] = node.fieldsArray.map(describeField);
  } else if (node instanceof protobuf.Enum) {
    schema.enums[fullNameOf(node)] = { ...node.values };
  } else if (node instanceof protobuf.Service) {
    schema.services[fullNameOf(node)] = Object.fromEntries(node.methodsArray.map(describeMethod));
  }
  for (const child of node.nestedArray ?? []) describe(child, schema);
  return schema;
}

export function generateProto() {
  for (const file of filesIn('proto').filter((name) => name.endsWith('.proto'))) {
    const root = protobuf.loadSync(file).resolveAll();
    const schema = `export const schema: Schema = ${JSON.stringify(describe(root))};`;
    const heading = `// Generated from ${file}.\nimport type { Schema } from '../transport/grpc/schema.js';`;
    const text = [heading, ...declare(root), schema].join('\n\n');
    writeIfChanged(`src/generated/${basename(file, '.proto')}.ts`, `${text}\n`);
  }
}
