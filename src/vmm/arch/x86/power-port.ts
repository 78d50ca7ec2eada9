import type { BusDevice } from '../../bus/bus.js';

/** The sleep type of S5, soft off, as `_S5` announces it. */
export const SLEEP_TYPE_OFF = 5;
export const RESET_VALUE = 1;
const SLEEP_ENABLE = 0x20;
const POWER_OFF_VALUE = (SLEEP_TYPE_OFF << 2) | SLEEP_ENABLE;

/** ACPI's sleep control, sleep status and reset registers (section 4.8.3), all in one port. */
export class PowerPort implements BusDevice {
  constructor(private readonly stop: (reason: 'power-off' | 'reset') => void) {}

  read(_base: number, _offset: number, data: Uint8Array): void {
    data.fill(0);
  }

  write(_base: number, _offset: number, [value]: Uint8Array): void {
    if (value === POWER_OFF_VALUE) this.stop('power-off');
    else if (value === RESET_VALUE) this.stop('reset');
  }
}
