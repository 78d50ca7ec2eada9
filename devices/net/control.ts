// The commands of the control queue (virtio 1.2, section 5.1.6.5).
import { field, type ReadableChain } from 'belltrap';
import { isMulticast } from './mac.js';
import { GUEST_OFFLOADS } from './offloads.js';
import * as protocol from './protocol.js';
import { MAX_TABLE, type Settings } from './settings.js';

const { Control, ControlHeader, Feature, MAC_BYTES, MacCommand, VlanCommand } = protocol;

/** What a command changes. */
export type Change = Partial<Settings> & { readonly announced?: true };

/** What a command is judged by. */
export interface ControlContext {
  readonly features: bigint;
  readonly maxPairs: number;
  readonly settings: Settings;
}

/** Gives nothing for a command that is refused. */
type Handler = (command: number, data: ReadableChain, card: ControlContext) => Change | undefined;

const has = ({ features }: ControlContext, bit: bigint): boolean => (features & bit) !== 0n;

const setMode: Handler = (command, data, card) => {
  const { AllMulticast, NoBroadcast } = protocol.ReceiveMode;
  const needed = command > AllMulticast ? Feature.ControlReceiveExtra : Feature.ControlReceive;
  if (command > NoBroadcast || !has(card, needed) || data.remainingBytes !== 1) return undefined;
  const others = card.settings.modes & ~(1 << command);
  return { modes: data.readValue(field.u8) === 0 ? others : others | (1 << command) };
};

function readTable(data: ReadableChain): string[] | null | undefined {
  if (data.remainingBytes < field.u32.size) return undefined;
  const count = data.readValue(field.u32);
  if (count * MAC_BYTES > data.remainingBytes) return undefined;
  if (count <= MAX_TABLE) {
    return Array.from({ length: count }, () => data.readExact(MAC_BYTES).toString('hex'));
  }
  data.take(count * MAC_BYTES);
  return null;
}

const setMac: Handler = (command, data, card) => {
  if (command === MacCommand.SetAddress) {
    if (!has(card, Feature.ControlMac) || data.remainingBytes !== MAC_BYTES) return undefined;
    const mac = data.readExact(MAC_BYTES);
    return isMulticast(mac) ? undefined : { mac: mac.toString('hex') };
  }
  if (command !== MacCommand.SetTable || !has(card, Feature.ControlReceive)) return undefined;
  const [unicast, multicast] = [readTable(data), readTable(data)];
  const whole = unicast !== undefined && multicast !== undefined && data.remainingBytes === 0;
  return whole ? { unicast, multicast } : undefined;
};

const setVlan: Handler = (command, data, card) => {
  if (!has(card, Feature.ControlVlan) || data.remainingBytes !== field.u16.size) return undefined;
  const vlan = data.readValue(field.u16);
  if (command > VlanCommand.Remove || vlan >= protocol.VLAN_COUNT) return undefined;
  const others = card.settings.vlans.filter((each) => each !== vlan);
  return { vlans: command === VlanCommand.Add ? [...others, vlan] : others };
};

const setPairs: Handler = (command, data, card) => {
  if (!has(card, Feature.MultiQueue) || data.remainingBytes !== field.u16.size) return undefined;
  const pairs = data.readValue(field.u16);
  return command === 0 && pairs >= 1 && pairs <= card.maxPairs ? { pairs } : undefined;
};

const setOffloads: Handler = (command, data, card) => {
  if (!has(card, Feature.ControlOffloads) || data.remainingBytes !== field.u64.size)
    return undefined;
  const offloads = data.readValue(field.u64);
  const negotiated = (offloads & ~(card.features & GUEST_OFFLOADS)) === 0n;
  return command === 0 && negotiated ? { offloads: Number(offloads) } : undefined;
};

const acknowledge: Handler = (command, _data, card) =>
  command === 0 && has(card, Feature.Announce) ? { announced: true } : undefined;

const HANDLERS: Readonly<Record<number, Handler>> = {
  [Control.Receive]: setMode,
  [Control.Mac]: setMac,
  [Control.Vlan]: setVlan,
  [Control.Announce]: acknowledge,
  [Control.Pairs]: setPairs,
  [Control.Offloads]: setOffloads,
};

/** What a command asks for, or nothing if it is malformed or was not negotiated. */
export function readCommand(request: ReadableChain, card: ControlContext): Change | undefined {
  if (request.remainingBytes < ControlHeader.size) return undefined;
  const { group, command } = request.readValue(ControlHeader);
  return HANDLERS[group]?.(command, request, card);
}
