import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { I8042, Serial } from 'belltrap/vmm';
import { openCharEnd } from '../../src/sys/char-end.js';
import { SerialPort } from '../../src/vmm/legacy/serial-port.js';
import { scratch } from '../helpers/scratch.js';

const [DATA, IER, IIR, LCR, MCR, LSR, MSR, SCRATCH] = [0, 1, 2, 3, 4, 5, 6, 7];

function setUp() {
  const trigger = vi.fn();
  const events = { output: vi.fn(), inputRead: vi.fn(), inputEmpty: vi.fn() };
  return { uart: new Serial({ trigger }, events), trigger, events };
}

test('it starts idle, sends bytes, and shows a FIFO once that is enabled', () => {
  const { uart, events, trigger } = setUp();
  const all = [DATA, IER, IIR, LCR, MCR, LSR, MSR, SCRATCH].map((at) => uart.read(at));
  expect(all).toEqual([0, 0, 1, 3, 8, 0x60, 0xb0, 0]);
  uart.write(DATA, 65);
  uart.write(IIR, 1);
  uart.write(SCRATCH, 0x5a);
  expect([uart.read(IIR), uart.read(SCRATCH), uart.read(8)]).toEqual([0xc1, 0x5a, 0xff]);
  expect(events.output.mock.calls).toEqual([[65]]);
  expect(trigger).not.toHaveBeenCalled();
});

test('the divisor latch hides the data and interrupt enable registers', () => {
  const { uart, events } = setUp();
  uart.write(LCR, 0x83);
  uart.write(DATA, 0x34);
  uart.write(IER, 0x12);
  expect([uart.read(DATA), uart.read(IER), uart.state.divisor]).toEqual([0x34, 0x12, 0x1234]);
  uart.write(LCR, 3);
  expect(uart.read(IER)).toBe(0);
  expect(events.output).not.toHaveBeenCalled();
});

test('input fills the FIFO, is refused when full, and comes out in order', () => {
  const { uart, events } = setUp();
  const input = Uint8Array.from({ length: 70 }, (_, i) => i);
  expect(uart.enqueueRawBytes(input)).toBe(64);
  expect(uart.fifoCapacity).toBe(0);
  expect(() => uart.enqueueRawBytes(input)).toThrow(expect.objectContaining({ code: 'FIFO_FULL' }));
  const read = [];
  while (uart.read(LSR) & 1) read.push(uart.read(DATA));
  expect(read).toEqual([...input.subarray(0, 64)]);
  expect([events.inputRead.mock.calls.length, events.inputEmpty.mock.calls.length]).toEqual([
    64, 1,
  ]);
  uart.enqueueRawBytes(input);
  uart.write(IIR, 3);
  expect(uart.fifoCapacity).toBe(64);
});

test('a byte that arrives while IER is clear interrupts once IER is restored', () => {
  const { uart, trigger } = setUp();
  uart.write(IER, 1);
  uart.write(IER, 0);
  uart.enqueueRawBytes(Uint8Array.of(1));
  expect(trigger).not.toHaveBeenCalled();
  uart.write(IER, 1);
  expect([trigger.mock.calls.length, uart.read(IIR)]).toEqual([1, 4]);
});

test('transmitter-empty interrupts when enabled and after each byte, below input', () => {
  const { uart, trigger } = setUp();
  uart.write(IER, 3);
  expect([uart.read(IIR), uart.read(IIR)]).toEqual([2, 1]);
  uart.write(IER, 1);
  uart.write(IER, 3);
  uart.write(DATA, 0);
  expect(trigger).toHaveBeenCalledTimes(3);
  uart.enqueueRawBytes(Uint8Array.of(9));
  expect([IIR, DATA, IIR, IIR].map((at) => uart.read(at))).toEqual([4, 9, 2, 1]);
});

test('a held transmitter is busy, and interrupts when released', () => {
  const { uart, trigger } = setUp();
  uart.holdOutput(true);
  uart.write(IER, 2);
  expect([uart.read(LSR), uart.read(IIR), trigger.mock.calls.length]).toEqual([0, 1, 0]);
  uart.holdOutput(false);
  expect([uart.read(LSR), uart.read(IIR), trigger.mock.calls.length]).toEqual([0x60, 2, 1]);
});

test('loopback returns bytes and modem lines, overruns, and cuts the line off', () => {
  const { uart, events } = setUp();
  uart.write(IER, 0xc);
  uart.write(MCR, 0x1a);
  expect([IIR, MSR, MSR, IIR].map((at) => uart.read(at))).toEqual([0, 0x92, 0x90, 1]);
  expect(uart.enqueueRawBytes(Uint8Array.of(1))).toBe(0);
  for (let i = 0; i < 65; i++) uart.write(DATA, 100 + i);
  expect([IIR, LSR, LSR, DATA].map((at) => uart.read(at))).toEqual([6, 0x63, 0x61, 100]);
  expect(events.output).not.toHaveBeenCalled();
});

test('state survives JSON, raises what was due, and is distrusted', () => {
  const { uart, events } = setUp();
  uart.write(IER, 1);
  uart.enqueueRawBytes(Buffer.from('hi'));
  const trigger = vi.fn();
  const copy = Serial.fromState(JSON.parse(JSON.stringify(uart.state)), { trigger }, events);
  expect([copy.state, trigger.mock.calls.length]).toEqual([uart.state, 1]);
  for (const bad of [{ input: Array(65).fill(0) }, { input: [256] }, { divisor: -1 }]) {
    expect(() => Serial.fromState({ ...uart.state, ...bad }, { trigger }, events)).toThrow(/range/);
  }
});

test('a large paste that comes before the driver starts is not lost', async () => {
  const socket = join(scratch(), 'serial');
  using end = openCharEnd({ mode: 'socket', socket });
  end.start();
  const paste = Buffer.from(Array.from({ length: 100_000 }, (_, i) => i % 251));
  const client = connect(socket).on('error', () => {});
  onTestFinished(() => client.destroy());
  client.write(paste);
  await end.readable();
  using port = new SerialPort({ trigger() {} }, end);
  const byte = new Uint8Array(1);
  const read = (at) => (port.read(0, at, byte), byte[0]);
  // As Linux starts: clear the FIFO, and read whatever the registers hold.
  port.write(0, IIR, Uint8Array.of(7));
  [LSR, DATA, IIR, MSR].forEach(read);
  port.write(0, IER, Uint8Array.of(1));
  const received = [];
  while (received.length < paste.length) {
    while (read(LSR) & 1) received.push(read(DATA));
    await new Promise(setImmediate);
  }
  expect(Buffer.from(received).equals(paste)).toBe(true);
});

test('the i8042 is always ready, and resets at its one command', () => {
  const reset = vi.fn();
  const [controller, status] = [new I8042(reset), Uint8Array.of(0xff)];
  controller.read(0x60, 4, status);
  controller.write(0x60, 0, Uint8Array.of(0xfe));
  controller.write(0x60, 4, Uint8Array.of(0xaa));
  expect([status[0], reset.mock.calls.length]).toEqual([0, 0]);
  controller.write(0x60, 4, Uint8Array.of(0xfe));
  expect(reset).toHaveBeenCalledOnce();
});
