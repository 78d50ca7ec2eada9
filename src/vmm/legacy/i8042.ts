import type { BusDevice } from '../bus/bus.js';

const COMMAND_OFFSET = 4;
const PULSE_RESET = 0xfe;

/** Just enough of the keyboard controller, five ports from 0x60, for a guest to reset the machine. */
export class I8042 implements BusDevice {
  constructor(private readonly reset: () => void) {}

  /** Both buffers are always empty, so a guest never waits before it sends a command. */
  read(_base: number, _offset: number, data: Uint8Array): void {
    data.fill(0);
  }

  write(_base: number, offset: number, data: Uint8Array): void {
    if (offset === COMMAND_OFFSET && data[0] === PULSE_RESET) this.reset();
  }
}
