// The guest's side of the event device: its AML, and the methods of what can be plugged.
import * as code from './aml-code.js';
import { type Aml, device, integer, name, string } from './aml.js';
import { EventRegisters, Notice } from './event-registers.js';
import { bridgeWindow, interrupt, resourceTemplate } from './resources.js';

const { argument, call, give, local, method, set } = code;

const EVENTS = '\\_SB.GED0';
/** Where a QWord descriptor has its bounds and its length (ACPI 6.4, section 6.4.3.5.1). */
const RANGE_FIELDS = { RMIN: 14, RMAX: 22, RLEN: 38 };

/** Hands each waiting notice to the object that has its socket. */
function dispatch(targets: ReadonlyMap<number, string>): Aml {
  const [notice, socket, value] = [local(0), local(1), local(2)];
  const cases = [...targets].map(([number, object]) =>
    code.when(code.equal(socket, number), code.notify(object, value)),
  );
  const split = [set(socket, code.shiftRight(notice, 8)), set(value, code.and(notice, 0xff))];
  const next = set(notice, 'NEXT');
  return method('_EVT', 1, next, code.loop(notice, ...split, ...cases, next));
}

function socketMethods(): Aml[] {
  const selecting = (...body: Aml[]): Aml =>
    code.holding('TURN', set('SLCT', argument(0)), ...body);
  const wide = (low: string, high: string): Aml => code.or(low, code.shiftLeft(high, 32));
  const outcome = code.or(code.shiftLeft(argument(0), 8), code.and(argument(2), 0xff));
  return [
    code.mutex('TURN'),
    method('SSTA', 1, selecting(set(local(0), 'STAT')), give(local(0))),
    method(
      'SOST',
      3,
      code.when(code.equal(argument(1), Notice.EjectRequest), set('OUTC', outcome)),
    ),
    method(
      'SCRS',
      1,
      name('RNGE', resourceTemplate(bridgeWindow('memory', { base: 0, size: 1 }))),
      ...Object.entries(RANGE_FIELDS).map(([field, at]) => code.qwordField('RNGE', at, field)),
      selecting(set('RMIN', wide('BASL', 'BASH')), set('RLEN', wide('SIZL', 'SIZH'))),
      set('RMAX', code.subtract(code.add('RMIN', 'RLEN'), 1)),
      give('RNGE'),
    ),
  ];
}

/** The device itself, for `\_SB`. `targets` has the path of the object in each socket. */
export function eventDevice(port: number, line: number, targets: ReadonlyMap<number, string>): Aml {
  return device(
    'GED0',
    name('_HID', string('ACPI0013')),
    name('_UID', integer(0)),
    name('_CRS', resourceTemplate(interrupt(line, 'level'))),
    code.portFields('REGS', port, EventRegisters, {
      ...{ notice: 'NEXT', select: 'SLCT', status: 'STAT', eject: 'EJCT', outcome: 'OUTC' },
      ...{ baseLow: 'BASL', baseHigh: 'BASH', sizeLow: 'SIZL', sizeHigh: 'SIZH' },
    }),
    ...socketMethods(),
    dispatch(targets),
  );
}

export const ejectMethod = (socket: number): Aml =>
  method('_EJ0', 1, set(`${EVENTS}.EJCT`, socket));

/** For an object that no bus can be scanned for: whether it is there, and its ejection. */
export const presenceMethods = (socket: number): Aml[] => [
  method('_STA', 0, give(call(`${EVENTS}.SSTA`, socket))),
  method('_OST', 3, call(`${EVENTS}.SOST`, socket, argument(0), argument(1))),
  ejectMethod(socket),
];

export const rangeMethod = (socket: number): Aml =>
  method('_CRS', 0, give(call(`${EVENTS}.SCRS`, socket)));
