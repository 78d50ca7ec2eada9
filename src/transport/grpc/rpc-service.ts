// Joins a schema that was generated from proto/ to grpc-js, keeping its types.
import type { MethodDefinition, ServiceDefinition } from '@grpc/grpc-js';
import { messageCodec } from './message-codec.js';
import type { Schema } from './schema.js';

/** The shape of a generated service type. */
export type Methods = Record<string, { request: object; response: object; stream: boolean }>;

/** A service, ready for `RpcServer` and `RpcChannel`. */
export interface RpcService<Service extends Methods> {
  readonly name: string;
  readonly definition: ServiceDefinition;
  /** Never set: it carries the type. */
  readonly methods?: Service;
}

/** `name` is the service's full name, such as `belltrap.v1.VirtioDevice`. */
export function rpcService<Service extends Methods>(
  schema: Schema,
  name: string,
): RpcService<Service> {
  const definition: Record<string, MethodDefinition<object, object>> = {};
  for (const [method, types] of Object.entries(schema.services[name]!)) {
    const request = messageCodec<object>(schema, types.request);
    const response = messageCodec<object>(schema, types.response);
    definition[method] = {
      path: `/${name}/${method}`,
      requestStream: false,
      responseStream: types.stream,
      requestSerialize: request.encode,
      requestDeserialize: request.decode,
      responseSerialize: response.encode,
      responseDeserialize: response.decode,
    };
  }
  return { name, definition };
}

/** grpc-js would otherwise load a protobuf parser for channelz, which nobody here reads. */
export const CHANNEL_OPTIONS = {
  'grpc.enable_channelz': 0,
  'grpc.max_receive_message_length': 64 * 2 ** 20,
};
