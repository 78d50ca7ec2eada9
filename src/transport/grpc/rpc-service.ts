// Joins a schema that was generated from proto/ to grpc-js, keeping its types.
import type { MethodDefinition, ServiceDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs/light.js';

/** The shape of a generated service type. */
export type Methods = Record<string, { request: object; response: object; stream: boolean }>;

/** A message to send: fields that are left out have their default values. */
export type Outgoing<Message> = Message extends Uint8Array | string | number | bigint | boolean
  ? Message
  : Message extends readonly (infer Item)[]
    ? readonly Outgoing<Item>[]
    : { readonly [Name in keyof Message]?: Outgoing<Message[Name]> };

/** A service, ready for `RpcServer` and `RpcChannel`. */
export interface RpcService<Service extends Methods> {
  readonly name: string;
  readonly definition: ServiceDefinition;
  /** As a codec's, for the messages of every call. */
  readonly rehearse: () => void;
  /** Never set: it carries the type. */
  readonly methods?: Service;
}

const CONVERSION = { longs: BigInt, enums: String, defaults: true };

/** protobufjs gives null for a message that is absent; the generated types say undefined. */
function dropNulls(value: unknown): void {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return;
  for (const [name, member] of Object.entries(value)) {
    if (member === null) Reflect.deleteProperty(value, name);
    else dropNulls(member);
  }
}

/** Encodes and decodes one type of message. */
export interface MessageCodec<Message> {
  readonly encode: (message: Outgoing<Message>) => Buffer;
  readonly decode: (bytes: Uint8Array) => Message;
  /** Each type's code is made at its first use. This makes it now, ahead of a guest's downtime. */
  readonly rehearse: () => void;
}

function rehearse(type: protobuf.Type, done = new Set<protobuf.Type>()): void {
  if (done.has(type)) return;
  done.add(type);
  const codec = codecOf<object>(() => type);
  codec.decode(codec.encode({}));
  for (const field of type.fieldsArray) {
    const { resolvedType } = field.resolve();
    if (resolvedType instanceof protobuf.Type) rehearse(resolvedType, done);
  }
}

function codecOf<Message>(findType: () => protobuf.Type): MessageCodec<Message> {
  return {
    encode(message) {
      const type = findType();
      const bytes = type.encode(type.fromObject(message as object)).finish();
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    },
    decode(bytes) {
      const type = findType();
      const message = type.toObject(type.decode(bytes), CONVERSION);
      dropNulls(message);
      return message as Message;
    },
    rehearse: () => rehearse(findType()),
  };
}

/** A message's codec, by its full name, for use outside a call. */
export function messageCodec<Message>(schema: object, name: string): MessageCodec<Message> {
  let type: protobuf.Type | undefined;
  return codecOf(() => (type ??= protobuf.Root.fromJSON(schema).lookupType(name)));
}

/** `name` is the service's full name, such as `belltrap.v1.VirtioDevice`. */
export function rpcService<Service extends Methods>(
  schema: object,
  name: string,
): RpcService<Service> {
  const service = protobuf.Root.fromJSON(schema).lookupService(name);
  const codecs: MessageCodec<object>[] = [];
  const methods = service.methodsArray.map((method): [string, MethodDefinition<object, object>] => {
    const request = codecOf<object>(() => service.lookupType(method.requestType));
    const response = codecOf<object>(() => service.lookupType(method.responseType));
    codecs.push(request, response);
    const definition = {
      path: `/${name}/${method.name}`,
      requestStream: false,
      responseStream: method.responseStream === true,
      requestSerialize: request.encode,
      requestDeserialize: request.decode,
      responseSerialize: response.encode,
      responseDeserialize: response.decode,
    };
    return [method.name, definition];
  });
  return {
    name,
    definition: Object.fromEntries(methods),
    rehearse: () => codecs.splice(0).forEach((codec) => codec.rehearse()),
  };
}

/** grpc-js would otherwise load a protobuf parser for channelz, which nobody here reads. */
export const CHANNEL_OPTIONS = {
  'grpc.enable_channelz': 0,
  'grpc.max_receive_message_length': 64 * 2 ** 20,
};
