// A UART gets any accesses and input. A twin, restored from its state on the way, must agree with it.
import { Serial } from '../../src/vmm/legacy/serial.js';
import { SERIAL_FIFO_SIZE } from '../../src/vmm/legacy/serial-state.js';
import { check, type OpenTarget } from '../target.js';

const STEPS = 100;
const interrupt = { trigger: () => undefined };

export const open: OpenTarget = () => ({
  run(random) {
    let sent = 0;
    const uart = new Serial(interrupt, { output: () => sent++ });
    const copy = (): Serial => Serial.fromState(uart.state, interrupt, { output: () => undefined });
    let twin = copy();
    for (let step = 0; step < STEPS; step++) {
      const offset = random.below(random.oneIn(20) ? 256 : 8);
      if (random.oneIn(50)) twin = copy();
      if (random.oneIn(10) && uart.fifoCapacity > 0) {
        const input = random.bytes(random.below(2 * SERIAL_FIFO_SIZE));
        check(
          uart.enqueueRawBytes(input) === twin.enqueueRawBytes(input),
          'the twin took other input',
        );
      } else if (random.oneIn(2)) {
        const value = random.below(256);
        for (const each of [uart, twin]) each.write(offset, value);
      } else {
        const value = uart.read(offset);
        check(value === (value & 0xff), `register ${offset} holds ${value}`);
        check(value === twin.read(offset), `the twin differs in register ${offset}`);
      }
      check(uart.fifoCapacity >= 0, 'the FIFO has overflowed');
    }
    return sent > 0 ? 'sent' : 'silent';
  },
});
