import { BelltrapError } from '../base/errors.js';

export type DeviceErrorCode =
  | 'NO_SUCH_QUEUE'
  | 'QUEUE_TAKEN'
  /** A call that the device's present state does not allow. */
  | 'OUT_OF_ORDER'
  | 'BAD_FEATURES'
  | 'BAD_CONFIG_ACCESS'
  | 'BAD_STATE'
  | 'BAD_DEFINITION'
  | 'NO_SUCH_COMMAND'
  /** The bell trap, or the source of `NotifyQueue` messages, has closed. */
  | 'SOURCE_CLOSED'
  /** The device did not finish its requests in time. */
  | 'BUSY';

export class DeviceError extends BelltrapError<DeviceErrorCode> {}
