// What scripts/build/proto.js makes of a `.proto` file. Types go by their full names.

export interface FieldSchema {
  readonly id: number;
  readonly name: string;
  /** `bool`, `bytes`, `string`, `uint32` or `uint64`; or the name of a message or an enum. */
  readonly type: string;
  /** A map's keys are strings. */
  readonly shape?: 'list' | 'map';
  readonly oneof?: string;
}

export interface MethodSchema {
  readonly request: string;
  readonly response: string;
  readonly stream: boolean;
}

export interface Schema {
  readonly messages: Readonly<Record<string, readonly FieldSchema[]>>;
  readonly enums: Readonly<Record<string, Readonly<Record<string, number>>>>;
  readonly services: Readonly<Record<string, Readonly<Record<string, MethodSchema>>>>;
}

/** A message to send: fields that are left out have their default values. */
export type Outgoing<Message> = Message extends Uint8Array | string | number | bigint | boolean
  ? Message
  : Message extends readonly (infer Item)[]
    ? readonly Outgoing<Item>[]
    : { readonly [Name in keyof Message]?: Outgoing<Message[Name]> };
