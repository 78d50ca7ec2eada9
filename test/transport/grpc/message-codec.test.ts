// Our codec against protobufjs's own, which works from the `.proto` files.
import fc from 'fast-check';
import protobuf from 'protobufjs';
import { describe, expect, test } from 'vitest';
import { messageCodec } from '../../../src/transport/grpc/message-codec.js';
import { schema as deviceSchema } from '../../../src/generated/virtio_device.js';

const SCALARS = {
  bool: fc.boolean(),
  bytes: fc.uint8Array({ maxLength: 200 }).map((bytes) => Buffer.from(bytes)),
  string: fc.string({ unit: 'grapheme' }),
  uint32: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
  uint64: fc.bigInt(0n, 2n ** 64n - 1n),
};

function arbitraryOf(type) {
  const valueOf = ({ type: name, resolvedType: inner }) => {
    if (inner instanceof protobuf.Enum) return fc.constantFrom(...Object.keys(inner.values));
    return inner ? arbitraryOf(inner) : SCALARS[name];
  };
  const fields = type.fieldsArray.map((field) => {
    const value = valueOf(field);
    if (field.map)
      return [field.name, fc.dictionary(fc.stringMatching(/^[a-z]*$/), value, { maxKeys: 2 })];
    return [field.name, field.repeated ? fc.array(value, { maxLength: 2 }) : value];
  });
  return fc.record(Object.fromEntries(fields), { requiredKeys: [] }).map((message) => {
    for (const { oneof } of type.oneofsArray) {
      for (const name of oneof.filter((each) => each in message).slice(1)) delete message[name];
    }
    return message;
  });
}

function withoutNulls(value) {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (typeof value !== 'object' || ArrayBuffer.isView(value)) return value;
  const set = Object.entries(value).filter(([, member]) => member !== null);
  return Object.fromEntries(set.map(([name, member]) => [name, withoutNulls(member)]));
}

describe.for(['virtio_device', 'snapshot', 'vmm', 'health'])('%s.proto', async (file) => {
  const { schema } = await import(`../../../src/generated/${file}.ts`);
  const root = protobuf.loadSync(`proto/${file}.proto`).resolveAll();
  const view = { longs: BigInt, enums: String, defaults: true };

  test('each reads what the other wrote, and two messages in a row merge', () => {
    for (const name of Object.keys(schema.messages)) {
      const [ours, type] = [messageCodec(schema, name), root.lookupType(name)];
      const theirs = (bytes) => withoutNulls(type.toObject(type.decode(bytes), view));
      const property = fc.property(arbitraryOf(type), (message) => {
        const bytes = Buffer.from(type.encode(type.fromObject(message)).finish());
        const twice = Buffer.concat([bytes, bytes]);
        expect(ours.decode(bytes)).toEqual(theirs(bytes));
        expect(theirs(ours.encode(message))).toEqual(theirs(bytes));
        expect(ours.decode(twice)).toEqual(theirs(twice));
      });
      fc.assert(property, { numRuns: 8 });
    }
  });
});

const codec = (name) => messageCodec(deviceSchema, `belltrap.v1.${name}`);
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

test('unknown fields, and known ones of the wrong type, are passed over', () => {
  const bytes = hex('f807 01  fa07 02 0102  0a 01 00  10 07');
  expect(codec('ReadConfigRequest').decode(bytes)).toEqual({ offset: 0, length: 7 });
});

test('the last member of a oneof wins', () => {
  expect(codec('Event').decode(hex('0a 02 0801  12 00'))).toEqual({ configChanged: {} });
});

test.for(['08', '0a 05 00', '00 00', '0f', '0a 02 0a 7f', '0a 03 0a 01 ff'])(
  'the malformed message %s is refused',
  (text) => {
    expect(() => codec('CountersResponse').decode(hex(text))).toThrow();
  },
);

test('a map takes any key, and a counter any number', () => {
  const { encode, decode } = codec('CountersResponse');
  const given = [
    ['__proto__', 1],
    ['half', 2.5],
    ['none', NaN],
    ['less', -1],
  ];
  const { counters } = decode(encode({ counters: Object.fromEntries(given) }));
  expect(Object.entries(counters)).toEqual([
    ['__proto__', 1n],
    ['half', 2n],
    ['none', 0n],
    ['less', 0n],
  ]);
});
