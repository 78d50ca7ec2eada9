import type { CharEnd } from '../../sys/char-end.js';
import type { BusDevice } from '../bus/bus.js';
import type { EdgeInterrupt } from '../interrupts/interrupt.js';
import { UartRegister } from '../../base/uart-registers.js';
import type { SerialState } from './serial-state.js';
import { Serial } from './serial.js';

/** No driver reads the line status this many times running, unless it is polling for input. */
const POLLS = 4;

/**
 * A UART on a bus, joined to its end on the host. A driver empties the FIFO as it starts, so input
 * waits at the host's end until the driver asks for it.
 */
export class SerialPort implements BusDevice, Disposable {
  private uart: Serial;
  private readonly closed = new AbortController();
  private statusReads = 0;
  private awaitingInput = false;
  private awaitingRoom = false;

  constructor(
    private readonly interrupt: EdgeInterrupt,
    private readonly end: CharEnd,
  ) {
    this.uart = new Serial(interrupt, { output: (byte) => this.send(byte) });
  }

  get state(): SerialState {
    return this.uart.state;
  }

  restore(state: SerialState): void {
    this.uart = Serial.fromState(state, this.interrupt, { output: (byte) => this.send(byte) });
    this.feed();
  }

  read(_base: number, offset: number, data: Uint8Array): void {
    this.statusReads = offset === UartRegister.Lsr ? this.statusReads + 1 : 0;
    this.feed();
    data[0] = this.uart.read(offset);
    this.feed();
  }

  write(_base: number, offset: number, data: Uint8Array): void {
    this.statusReads = 0;
    this.uart.write(offset, data[0]!);
    this.feed();
  }

  /** Leaves the host's end open, for the next boot. */
  [Symbol.dispose](): void {
    this.closed.abort();
  }

  private feed(): void {
    const { uart, end } = this;
    const wanted = uart.awaitsInput || this.statusReads >= POLLS;
    if (this.awaitingInput || !wanted || uart.fifoCapacity === 0) return;
    const room = uart.fifoCapacity;
    if (uart.enqueueRawBytes(end.read(room)) === room) return;
    this.awaitingInput = true;
    void end.readable(this.closed.signal).then((open) => {
      this.awaitingInput = !open;
      this.feed();
    });
  }

  private send(byte: number): void {
    if (this.end.write(Uint8Array.of(byte)) || this.awaitingRoom) return;
    this.awaitingRoom = true;
    this.uart.holdOutput(true);
    void this.end.drained(this.closed.signal).then((open) => {
      this.awaitingRoom = false;
      if (open) this.uart.holdOutput(false);
    });
  }
}
