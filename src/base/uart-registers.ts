// The 16550A's registers and bits, as in <linux/serial_reg.h>.

/** With `Lcr.DivisorLatch` set, the first two are the divisor's low and high byte. */
export const UartRegister = {
  Data: 0,
  Ier: 1,
  /** Interrupt identification when read, FIFO control when written. */
  IirFcr: 2,
  Lcr: 3,
  Mcr: 4,
  Lsr: 5,
  Msr: 6,
  Scratch: 7,
} as const;
export const UART_REGISTER_COUNT = 8;

export const Ier = { Received: 1, TransmitEmpty: 2, LineStatus: 4, ModemStatus: 8, All: 0xf };
export const Iir = {
  ModemStatus: 0,
  None: 1,
  TransmitEmpty: 2,
  Received: 4,
  LineStatus: 6,
  FifoEnabled: 0xc0,
};
export const Fcr = { Enable: 1, ClearReceive: 2 };
export const Lcr = { EightBits: 3, DivisorLatch: 0x80 };
export const Mcr = { Dtr: 1, Rts: 2, Out1: 4, Out2: 8, Loopback: 0x10, All: 0x1f };
export const Lsr = { DataReady: 1, Overrun: 2, HoldingEmpty: 0x20, TransmitterEmpty: 0x40 };
/** The low four bits record a change of the high four. */
export const Msr = { Cts: 0x10, Dsr: 0x20, Ring: 0x40, Carrier: 0x80 };
