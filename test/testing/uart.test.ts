import { Uart16550, Uart16550Tty } from 'belltrap/testing';
import { IoManager, Serial } from 'belltrap/vmm';
import { expect, test, vi } from 'vitest';

function wired(stride = 0) {
  const [io, sent, trigger] = [new IoManager(), [], vi.fn()];
  const serial = new Serial({ trigger }, { output: (byte) => sent.push(byte) });
  const width = stride || 1;
  const device = {
    read: (_, offset, data) => void (data[0] = serial.read(offset / width)),
    write: (_, offset, data) => serial.write(offset / width, data[0]),
  };
  const [bus, base] = stride ? [io.mmio, 0x900_0000] : [io.pio, 0x3f8];
  bus.register({ base, size: 8 * width }, device);
  const uart = stride ? Uart16550.mmio(bus, base, stride) : Uart16550.pio(bus);
  return { io, serial, uart, trigger, output: () => String(Buffer.from(sent)) };
}

test.for([0, 1, 4])('drives our Serial, with a stride of %i', async (stride) => {
  const { serial, uart, trigger, output } = wired(stride);
  uart.init({ baudRate: 300, dataBits: 7, parity: 'even', stopBits: 2, interrupts: 1 });
  expect(uart.dumpRegisters()).toMatchObject({
    divisor: 384,
    lcr: 0x1e,
    ier: 1,
    iir: 0xc1,
    mcr: 0xb,
  });
  uart.init({ interrupts: 1 });
  await uart.testLoopback();
  uart.checkConnected();
  await uart.send(Buffer.from('longer than the sixteen bytes of a FIFO'));
  expect(output()).toBe('longer than the sixteen bytes of a FIFO');
  trigger.mockClear();
  const receiving = uart.receive(4);
  serial.enqueueRawBytes(Buffer.from('pong!'));
  expect([String(await receiving), String(uart.tryReceive())]).toEqual(['pong', '!']);
  expect(trigger).toHaveBeenCalled();
});

test('says what is wrong', async () => {
  const { io, uart } = wired();
  expect(() => Uart16550.pio(io.pio, 0x2f8).init()).toThrow('no UART answers');
  expect(() => uart.init({ baudRate: 7 })).toThrow('does not divide');
  uart.timeoutMs = 5;
  await expect(uart.receive(1)).rejects.toMatchObject({ code: 'TIMED_OUT' });
  const dead = Object.assign(Uart16550.pio({ read() {}, write() {} }), { timeoutMs: 5 });
  await expect(dead.testLoopback()).rejects.toMatchObject({ code: 'LOOPBACK_FAILED' });
  expect(() => dead.checkConnected()).toThrow('DSR and CTS');
});

test('the Tty handles newlines and backspaces', async () => {
  const { serial, uart, output } = wired();
  uart.init();
  const tty = new Uart16550Tty(uart);
  await tty.write('ab\x7f\n');
  expect(output()).toBe('ab\b \b\r\n');
  serial.enqueueRawBytes(Buffer.from('\bné\x7fo\r\n\ntwo\r'));
  expect([await tty.readLine(), await tty.readLine(), await tty.readLine()]).toEqual([
    'no',
    '',
    'two',
  ]);
});
