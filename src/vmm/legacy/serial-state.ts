import { BelltrapError } from '../../base/errors.js';
import { Ier, Lcr, Mcr } from '../../base/uart-registers.js';

export const SERIAL_FIFO_SIZE = 64;

/** `FIFO_FULL`: no input fits. `BAD_STATE`: a state that no UART can be in. */
export class SerialError extends BelltrapError<'FIFO_FULL' | 'BAD_STATE'> {}

/** A UART as plain, serialisable data. */
export interface SerialState {
  divisor: number;
  interruptEnable: number;
  lineControl: number;
  modemControl: number;
  /** The change bits of the modem status register. */
  modemChanges: number;
  scratch: number;
  fifoEnabled: boolean;
  overrun: boolean;
  /** The transmitter has emptied, and the driver has not seen that in IIR yet. */
  transmitEmptied: boolean;
  /** Received bytes that the driver has not read, oldest first. */
  input: number[];
}

/** 9600 baud, 8N1. */
export function initialSerialState(): SerialState {
  return {
    divisor: 12,
    interruptEnable: 0,
    lineControl: Lcr.EightBits,
    modemControl: Mcr.Out2,
    modemChanges: 0,
    scratch: 0,
    fifoEnabled: false,
    overrun: false,
    transmitEmptied: false,
    input: [],
  };
}

export function checkSerialState(state: SerialState): void {
  const within = (value: number, most: number): boolean =>
    Number.isInteger(value) && value >= 0 && value <= most;
  const checks = {
    divisor: within(state.divisor, 0xffff),
    interruptEnable: within(state.interruptEnable, Ier.All),
    lineControl: within(state.lineControl, 0xff),
    modemControl: within(state.modemControl, Mcr.All),
    modemChanges: within(state.modemChanges, 0xf),
    scratch: within(state.scratch, 0xff),
    input: state.input.length <= SERIAL_FIFO_SIZE && state.input.every((b) => within(b, 0xff)),
  };
  for (const [name, good] of Object.entries(checks)) {
    if (!good) throw new SerialError('BAD_STATE', `the UART's saved ${name} is out of range`);
  }
}
