// A network interface's settings, by the requests of netdevice(7).
import { closeSync } from 'node:fs';
import { codeOf } from '../base/errors.js';
import { type Field, field } from '../base/field.js';
import { struct } from '../base/struct.js';
import { ioctl, O_CLOEXEC } from './fd.js';
import { addressBytes, prefixLength } from './ip-address.js';
import { syscall } from './syscall.js';

const socket = syscall('socket');
const [AF_INET, AF_INET6, SOCK_DGRAM, ARPHRD_ETHER, IFF_UP] = [2, 10, 2, 1, 1];
export const MAX_NAME_BYTES = 15;

const Request = struct({ name: field.text(MAX_NAME_BYTES + 1), value: field.bytes(24) });
const Inet = struct({ family: field.u16, port: field.pad(2), address: field.bytes(4) });
const Hardware = struct({ family: field.u16, address: field.bytes(6) });
const Inet6Request = struct({ address: field.bytes(16), prefix: field.u32, index: field.i32 });

/** The requests that read and write one setting, and its place in a `struct ifreq`. */
interface Setting<Value> {
  readonly get: number;
  readonly set: number;
  readonly layout: Field<unknown, Value>;
}

const FLAGS = { get: 0x8913, set: 0x8914, layout: field.u16 };
const ADDRESS = { get: 0x8915, set: 0x8916, layout: Inet };
const MASK = { get: 0x891b, set: 0x891c, layout: Inet };
const MTU = { get: 0x8921, set: 0x8922, layout: field.i32 };
const HARDWARE = { get: 0x8927, set: 0x8924, layout: Hardware };
const GET_INDEX = 0x8933;

/** Makes a request that takes a `struct ifreq`, and gives what the kernel left in it. */
export function interfaceRequest<Value, Input>(
  fd: number,
  request: number,
  name: string,
  layout: Field<Value, Input>,
  value?: Input,
): { name: string; value: Value } {
  const bytes = Request.encode({ name });
  if (value !== undefined) layout.write(bytes, Request.offsets.value, value);
  ioctl(fd, request, bytes);
  return { name: Request.read(bytes).name, value: layout.read(bytes, Request.offsets.value) };
}

function withSocket<T>(family: number, use: (fd: number) => T): T {
  const fd = socket(family, SOCK_DGRAM | O_CLOEXEC, 0);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** An interface of this network namespace. A setting that is right already needs no privilege. */
export class NetInterface {
  constructor(readonly name: string) {}

  get exists(): boolean {
    return this.peek(GET_INDEX, field.i32) !== undefined;
  }

  get mtu(): number | undefined {
    return this.peek(MTU.get, MTU.layout);
  }

  setMtu(mtu: number): void {
    this.ensure(MTU, mtu);
  }

  setMac(address: Uint8Array): void {
    this.ensure(HARDWARE, { family: ARPHRD_ETHER, address });
  }

  setAddress(ip: string, mask: string): void {
    const address = addressBytes(ip);
    if (address.length === 4) {
      this.ensure(ADDRESS, { family: AF_INET, address });
      this.ensure(MASK, { family: AF_INET, address: addressBytes(mask) });
      return;
    }
    const index = this.peek(GET_INDEX, field.i32);
    const request = Inet6Request.encode({ address, prefix: prefixLength(mask), index });
    try {
      withSocket(AF_INET6, (fd) => ioctl(fd, ADDRESS.set, request));
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }

  bringUp(): void {
    this.ensure(FLAGS, (this.peek(FLAGS.get, FLAGS.layout) ?? 0) | IFF_UP);
  }

  private ensure<Value>({ get, set, layout }: Setting<Value>, value: Value): void {
    const wanted = Buffer.alloc(layout.size);
    layout.write(wanted, 0, value);
    const present = this.peek(get, field.bytes(layout.size));
    if (present && wanted.equals(present)) return;
    withSocket(AF_INET, (fd) => interfaceRequest(fd, set, this.name, layout, value));
  }

  /** Nothing, if there is no such interface or it lacks the setting. */
  private peek<Value>(request: number, layout: Field<Value, never>): Value | undefined {
    try {
      return withSocket(AF_INET, (fd) => interfaceRequest(fd, request, this.name, layout).value);
    } catch (error) {
      if (codeOf(error) === 'ENODEV' || codeOf(error) === 'EADDRNOTAVAIL') return undefined;
      throw error;
    }
  }
}
