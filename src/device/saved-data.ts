// The format of `SavedDevice.data`: UTF-8 JSON, so that it can be read without the device's code.
import { messageOf } from '../base/errors.js';
import type { DeviceSpec } from './define-device.js';
import { DeviceError } from './errors.js';

const VERSION = 1;

interface SavedData {
  readonly version: number;
  readonly type: number;
  /** The config space, in base64. Only the fields that the driver writes are restored from it. */
  readonly config: string;
  readonly state?: unknown;
  /** The device keeps a checkpoint of its state, and is to go on doing so. */
  readonly checkpoints?: true | undefined;
}

export async function saveData(
  spec: Pick<DeviceSpec, 'type' | 'config' | 'state'>,
  checkpoints: boolean,
): Promise<Uint8Array> {
  const config = Buffer.from(spec.config?.read(0, spec.config.size) ?? []).toString('base64');
  const state: unknown = await spec.state?.save();
  const saved: SavedData = {
    version: VERSION,
    type: spec.type,
    config,
    state,
    checkpoints: checkpoints || undefined,
  };
  return Buffer.from(JSON.stringify(saved));
}

/** Gives what `saveData` was told of checkpoints. */
export async function restoreData(spec: DeviceSpec, data: Uint8Array): Promise<boolean> {
  const refuse = (why: string, cause?: unknown): DeviceError =>
    new DeviceError('BAD_STATE', `the saved state does not fit this device: ${why}`, { cause });
  let saved: Partial<Record<keyof SavedData, unknown>>;
  try {
    saved = Object(JSON.parse(Buffer.from(data).toString())) as typeof saved;
  } catch (cause) {
    throw refuse('it is damaged', cause);
  }
  if (saved.version !== VERSION) throw refuse(`it has format ${String(saved.version)}`);
  if (saved.type !== spec.type) throw refuse(`it is of device type ${String(saved.type)}`);
  if (typeof saved.config !== 'string') throw refuse('it is damaged');
  if (saved.state !== undefined) {
    if (!spec.state) throw refuse('the device has no state to restore it into');
    try {
      await spec.state.restore(saved.state);
    } catch (cause) {
      throw refuse(messageOf(cause), cause);
    }
  }
  spec.config?.restore(Buffer.from(saved.config, 'base64'));
  return saved.checkpoints === true;
}
