import { setTimeout as sleep } from 'node:timers/promises';
import { BelltrapError } from '../base/errors.js';
import { Fcr, Lcr, Lsr, Mcr, Msr, UartRegister } from '../base/uart-registers.js';

const { Data, Ier, IirFcr, Scratch } = UartRegister;
/** The rate at a divisor of 1, with the PC's clock of 1.8432 MHz. */
const BASE_BAUD = 115_200;
const FIFO_BYTES = 16;
const TWO_STOP_BITS = 0x04;
const CLEAR_TRANSMIT = 0x04;
const PARITY_BITS = { none: 0, odd: 0x08, even: 0x18, mark: 0x28, space: 0x38 };

export class UartError extends BelltrapError<
  'NO_UART' | 'BAD_CONFIG' | 'LOOPBACK_FAILED' | 'NOT_CONNECTED' | 'TIMED_OUT'
> {}

/** An address space with a UART in it, such as one of an `IoManager`'s buses. */
export interface UartBus {
  read(address: number, data: Uint8Array): unknown;
  write(address: number, data: Uint8Array): unknown;
}

/** The default is 115,200 baud, 8N1, with FIFOs and no interrupts. */
export interface UartConfig {
  readonly baudRate?: number;
  readonly dataBits?: 5 | 6 | 7 | 8;
  readonly stopBits?: 1 | 2;
  readonly parity?: keyof typeof PARITY_BITS;
  readonly fifo?: boolean;
  /** The value of the interrupt enable register. */
  readonly interrupts?: number;
}

/** A polling driver for a 16550. */
export class Uart16550 {
  /** How long `send` and `receive` wait for the UART. */
  timeoutMs = 10_000;
  private burst = 1;

  private constructor(
    private readonly bus: UartBus,
    private readonly base: number,
    private readonly stride: number,
  ) {}

  /** A UART at eight consecutive ports. */
  static pio(bus: UartBus, base = 0x3f8): Uart16550 {
    return new Uart16550(bus, base, 1);
  }

  /** A UART in memory, with its registers `stride` bytes apart. */
  static mmio(bus: UartBus, base: number, stride = 1): Uart16550 {
    if (![1, 2, 4, 8].includes(stride))
      throw new UartError('BAD_CONFIG', 'a stride is 1, 2, 4 or 8');
    return new Uart16550(bus, base, stride);
  }

  /** Checks that a UART is there, and sets it up. */
  init(config: UartConfig = {}): void {
    const {
      baudRate = BASE_BAUD,
      dataBits = 8,
      stopBits = 1,
      parity = 'none',
      fifo = true,
    } = config;
    const divisor = BASE_BAUD / baudRate;
    if (divisor !== (divisor & 0xffff) || divisor === 0) {
      throw new UartError('BAD_CONFIG', `${baudRate} baud does not divide ${BASE_BAUD}`);
    }
    for (const pattern of [0x5a, 0xa5]) {
      this.set(Scratch, pattern);
      if (this.get(Scratch) !== pattern) throw new UartError('NO_UART', 'no UART answers there');
    }
    this.set(UartRegister.Lcr, Lcr.DivisorLatch);
    this.set(Data, divisor & 0xff);
    this.set(Ier, divisor >> 8);
    this.set(
      UartRegister.Lcr,
      (dataBits - 5) | (stopBits === 2 ? TWO_STOP_BITS : 0) | PARITY_BITS[parity],
    );
    this.set(IirFcr, fifo ? Fcr.Enable | Fcr.ClearReceive | CLEAR_TRANSMIT : 0);
    this.set(UartRegister.Mcr, Mcr.Dtr | Mcr.Rts | Mcr.Out2);
    this.set(Ier, config.interrupts ?? 0);
    this.burst = fifo ? FIFO_BYTES : 1;
  }

  /** Sends bytes to itself, and throws unless they come back. Input that was waiting is dropped. */
  async testLoopback(): Promise<void> {
    const modem = this.get(UartRegister.Mcr);
    this.set(UartRegister.Mcr, Mcr.Loopback);
    try {
      this.tryReceive(256);
      const sent = Buffer.from('\x00\xff\x55\xaa loop test.', 'latin1').subarray(0, this.burst);
      await this.send(sent);
      if (!(await this.receive(sent.length)).equals(sent)) throw new Error('other bytes came back');
    } catch (cause) {
      throw new UartError('LOOPBACK_FAILED', 'the UART does not hear itself', { cause });
    } finally {
      this.set(UartRegister.Mcr, modem);
    }
  }

  /** Throws unless the far side signals that it is there and ready to receive. */
  checkConnected(): void {
    const ready = Msr.Dsr | Msr.Cts;
    if ((this.get(UartRegister.Msr) & ready) === ready) return;
    throw new UartError('NOT_CONNECTED', 'the far side does not raise DSR and CTS');
  }

  /** Sends what the transmitter takes now, and gives the count. */
  trySend(bytes: Uint8Array): number {
    if ((this.get(UartRegister.Lsr) & Lsr.HoldingEmpty) === 0) return 0;
    const burst = bytes.subarray(0, this.burst);
    for (const byte of burst) this.set(Data, byte);
    return burst.length;
  }

  /** Up to `limit` bytes that have been received. */
  tryReceive(limit = FIFO_BYTES): Buffer {
    const bytes: number[] = [];
    while (bytes.length < limit && (this.get(UartRegister.Lsr) & Lsr.DataReady) !== 0) {
      bytes.push(this.get(Data));
    }
    return Buffer.from(bytes);
  }

  async send(bytes: Uint8Array): Promise<void> {
    await this.repeat(bytes.length, (done) => this.trySend(bytes.subarray(done)));
  }

  async receive(length: number): Promise<Buffer> {
    const bytes = Buffer.alloc(length);
    await this.repeat(length, (done) => this.tryReceive(length - done).copy(bytes, done));
    return bytes;
  }

  /** Every register but the data register. As on hardware, reading clears some status bits. */
  dumpRegisters(): Record<
    'ier' | 'iir' | 'lcr' | 'mcr' | 'lsr' | 'msr' | 'scratch' | 'divisor',
    number
  > {
    const lcr = this.get(UartRegister.Lcr);
    this.set(UartRegister.Lcr, lcr | Lcr.DivisorLatch);
    const divisor = this.get(Data) | (this.get(Ier) << 8);
    this.set(UartRegister.Lcr, lcr);
    return {
      ier: this.get(Ier),
      iir: this.get(IirFcr),
      lcr,
      mcr: this.get(UartRegister.Mcr),
      lsr: this.get(UartRegister.Lsr),
      msr: this.get(UartRegister.Msr),
      scratch: this.get(Scratch),
      divisor,
    };
  }

  private async repeat(total: number, step: (done: number) => number): Promise<void> {
    const deadline = Date.now() + this.timeoutMs;
    for (let done = 0; done < total;) {
      const moved = step(done);
      done += moved;
      if (moved > 0) continue;
      if (Date.now() > deadline)
        throw new UartError('TIMED_OUT', `the UART stopped after ${done} bytes`);
      await sleep(1);
    }
  }

  private get(register: number): number {
    const data = new Uint8Array(1);
    this.bus.read(this.base + register * this.stride, data);
    return data[0]!;
  }

  private set(register: number, value: number): void {
    this.bus.write(this.base + register * this.stride, Uint8Array.of(value));
  }
}
