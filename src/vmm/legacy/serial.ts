import type { EdgeInterrupt } from '../interrupts/interrupt.js';
import { Fcr, Ier, Iir, Lcr, Lsr, Mcr, Msr, UartRegister } from '../../base/uart-registers.js';
import {
  checkSerialState,
  initialSerialState,
  SERIAL_FIFO_SIZE,
  SerialError,
  type SerialState,
} from './serial-state.js';

/** What a UART tells its owner. */
export interface SerialEvents {
  /** The driver sent a byte. */
  output(byte: number): void;
  /** The driver read a byte. */
  inputRead?(): void;
  /** The receive FIFO has become empty: the time to enqueue more. */
  inputEmpty?(): void;
}

/** Interrupt causes, most urgent first: the bit that enables each, and how IIR shows it. */
const CAUSES = [
  [Ier.LineStatus, Iir.LineStatus],
  [Ier.Received, Iir.Received],
  [Ier.TransmitEmpty, Iir.TransmitEmpty],
  [Ier.ModemStatus, Iir.ModemStatus],
] as const;

/** In loopback, each modem output drives one input. */
const LOOPED = [
  [Mcr.Dtr, Msr.Dsr],
  [Mcr.Rts, Msr.Cts],
  [Mcr.Out1, Msr.Ring],
  [Mcr.Out2, Msr.Carrier],
] as const;

/** A 16550A UART. Bytes move at once, whatever the divisor. */
export class Serial {
  private registers = initialSerialState();
  private signalled = 0;
  private held = false;

  constructor(
    private readonly interrupt: EdgeInterrupt,
    private readonly events: SerialEvents,
  ) {}

  /** Checks `state`, and raises the interrupt again if one was due. */
  static fromState(state: SerialState, interrupt: EdgeInterrupt, events: SerialEvents): Serial {
    checkSerialState(state);
    const serial = new Serial(interrupt, events);
    serial.registers = structuredClone(state);
    serial.updateInterrupt();
    return serial;
  }

  /** A copy of the state. */
  get state(): SerialState {
    return structuredClone(this.registers);
  }

  /** How many more bytes of input fit now: none in loopback, which cuts the line off. */
  get fifoCapacity(): number {
    return this.looped ? 0 : SERIAL_FIFO_SIZE - this.registers.input.length;
  }

  /** Whether the driver has asked for input by interrupt, which on a PC takes OUT2 as well. */
  get awaitsInput(): boolean {
    const { interruptEnable, modemControl } = this.registers;
    return (interruptEnable & Ier.Received) !== 0 && (modemControl & Mcr.Out2) !== 0;
  }

  /** Gives the driver input, and says how many bytes fitted: none in loopback. Throws when full. */
  enqueueRawBytes(bytes: Uint8Array): number {
    if (this.looped || bytes.length === 0) return 0;
    if (this.fifoCapacity === 0) throw new SerialError('FIFO_FULL', "the UART's FIFO is full");
    const taken = bytes.subarray(0, this.fifoCapacity);
    this.registers.input.push(...taken);
    this.updateInterrupt();
    return taken.length;
  }

  /** Back-pressure: while held, the transmitter shows as busy. */
  holdOutput(held: boolean): void {
    this.held = held;
    this.updateInterrupt();
  }

  /** Reads one of the eight registers. */
  read(offset: number): number {
    const value = this.readRegister(offset);
    this.updateInterrupt();
    return value;
  }

  /** Writes one of the eight registers. */
  write(offset: number, value: number): void {
    this.writeRegister(offset, value & 0xff);
    this.updateInterrupt();
  }

  private get looped(): boolean {
    return (this.registers.modemControl & Mcr.Loopback) !== 0;
  }

  private get latched(): boolean {
    return (this.registers.lineControl & Lcr.DivisorLatch) !== 0;
  }

  private get modemInputs(): number {
    if (!this.looped) return Msr.Cts | Msr.Dsr | Msr.Carrier;
    const { modemControl } = this.registers;
    return LOOPED.reduce((all, [from, to]) => (modemControl & from ? all | to : all), 0);
  }

  /** The enabled causes that hold now, as IER bits. */
  private get causes(): number {
    const { overrun, input, transmitEmptied, modemChanges, interruptEnable } = this.registers;
    const all =
      (overrun ? Ier.LineStatus : 0) |
      (input.length > 0 ? Ier.Received : 0) |
      (transmitEmptied && !this.held ? Ier.TransmitEmpty : 0) |
      (modemChanges !== 0 ? Ier.ModemStatus : 0);
    return all & interruptEnable;
  }

  private updateInterrupt(): void {
    const fresh = this.causes & ~this.signalled;
    this.signalled = this.causes;
    if (fresh !== 0) this.interrupt.trigger();
  }

  private readRegister(offset: number): number {
    const { registers } = this;
    switch (offset) {
      case UartRegister.Data:
        return this.latched ? registers.divisor & 0xff : this.receive();
      case UartRegister.Ier:
        return this.latched ? registers.divisor >> 8 : registers.interruptEnable;
      case UartRegister.IirFcr: {
        const cause = CAUSES.find(([bit]) => this.causes & bit)?.[1] ?? Iir.None;
        if (cause === Iir.TransmitEmpty) registers.transmitEmptied = false;
        return cause | (registers.fifoEnabled ? Iir.FifoEnabled : 0);
      }
      case UartRegister.Lcr:
        return registers.lineControl;
      case UartRegister.Mcr:
        return registers.modemControl;
      case UartRegister.Lsr: {
        const status =
          (registers.input.length > 0 ? Lsr.DataReady : 0) |
          (registers.overrun ? Lsr.Overrun : 0) |
          (this.held ? 0 : Lsr.HoldingEmpty | Lsr.TransmitterEmpty);
        registers.overrun = false;
        return status;
      }
      case UartRegister.Msr: {
        const status = this.modemInputs | registers.modemChanges;
        registers.modemChanges = 0;
        return status;
      }
      case UartRegister.Scratch:
        return registers.scratch;
      default:
        return 0xff;
    }
  }

  private writeRegister(offset: number, value: number): void {
    const { registers } = this;
    switch (offset) {
      case UartRegister.Data:
        if (this.latched) registers.divisor = (registers.divisor & 0xff00) | value;
        else this.transmit(value);
        break;
      case UartRegister.Ier:
        if (this.latched) registers.divisor = (registers.divisor & 0xff) | (value << 8);
        else this.enableInterrupts(value & Ier.All);
        break;
      case UartRegister.IirFcr:
        registers.fifoEnabled = (value & Fcr.Enable) !== 0;
        if (value & Fcr.ClearReceive && registers.input.splice(0).length > 0) this.drained();
        break;
      case UartRegister.Lcr:
        registers.lineControl = value;
        break;
      case UartRegister.Mcr: {
        const before = this.modemInputs;
        registers.modemControl = value & Mcr.All;
        // Of the ring indicator, only the trailing edge counts.
        const after = this.modemInputs;
        registers.modemChanges |= ((before ^ after) & ~(after & Msr.Ring)) >> 4;
        break;
      }
      case UartRegister.Scratch:
        registers.scratch = value;
    }
  }

  private enableInterrupts(enabled: number): void {
    // Enabling it while the transmitter is empty interrupts, even if that was reported before.
    const rising = enabled & ~this.registers.interruptEnable;
    if (rising & Ier.TransmitEmpty) this.registers.transmitEmptied = true;
    this.registers.interruptEnable = enabled;
  }

  private receive(): number {
    const byte = this.registers.input.shift();
    if (byte === undefined) return 0;
    this.events.inputRead?.();
    if (this.registers.input.length === 0) this.drained();
    return byte;
  }

  private drained(): void {
    // The cause ends here, so that input which the hook enqueues is a new edge.
    this.updateInterrupt();
    this.events.inputEmpty?.();
  }

  private transmit(byte: number): void {
    if (!this.looped) this.events.output(byte);
    else if (this.registers.input.length < SERIAL_FIFO_SIZE) this.registers.input.push(byte);
    else this.registers.overrun = true;
    // The holding register filled and emptied again: a new edge.
    this.signalled &= ~Ier.TransmitEmpty;
    this.registers.transmitEmptied = true;
  }
}
