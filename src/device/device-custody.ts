import { SerialExecutor } from '../base/serial-executor.js';
import type { DeviceSpec } from './define-device.js';
import { DeviceError } from './errors.js';
import type { Keeper } from './keeper.js';
import { restoreData, saveData } from './saved-data.js';

/** How a device's own state and locks pass from process to process: saving, checkpoints, handover. */
export class DeviceCustody implements AsyncDisposable {
  private released: boolean;
  private recovered = false;
  /** Whether the device has ever asked for a checkpoint, in this process or an earlier one. */
  private checkpoints = false;
  private closed = false;
  private readonly writes = new SerialExecutor();

  constructor(
    private readonly spec: DeviceSpec,
    private readonly keeper: Keeper,
  ) {
    this.released = keeper.standby;
  }

  checkHeld(): void {
    if (this.released)
      throw new DeviceError('OUT_OF_ORDER', 'the device is released: call Acquire');
  }

  save(): Promise<Uint8Array> {
    return saveData(this.spec, this.checkpoints);
  }

  async restore(data: Uint8Array): Promise<void> {
    this.checkpoints = (await restoreData(this.spec, data)) || this.checkpoints;
    this.recovered = true;
    await this.write();
  }

  /** The definition's `context.checkpoint`. */
  checkpoint(): Promise<void> {
    this.checkpoints = true;
    return this.write();
  }

  /** After a driver's write that nobody would repeat to the next process. */
  keepConfig(): Promise<void> {
    return this.write();
  }

  /** After a reset. */
  async renewCheckpoint(): Promise<void> {
    if (this.keeper.checkpoint?.exists) await this.write();
  }

  async release(durable: boolean): Promise<void> {
    if (!this.released) await this.spec.handover?.release(durable);
    this.released = true;
  }

  /** After a crash, the first call also restores the last checkpoint. */
  async acquire(): Promise<void> {
    if (this.closed) throw new DeviceError('OUT_OF_ORDER', 'the device has been retired');
    if (this.released) await this.spec.handover?.acquire();
    const data = this.recovered ? undefined : this.keeper.recovery();
    if (data) this.checkpoints = await restoreData(this.spec, data);
    [this.recovered, this.released] = [true, false];
  }

  /** A successor has taken over. A device that had no `release` to flush in is closed now. */
  async retire(): Promise<void> {
    if (!this.released) throw new DeviceError('OUT_OF_ORDER', 'release the device first');
    if (!this.spec.handover) await this[Symbol.asyncDispose]();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    using _sockets = this.keeper;
    await this.spec.close?.();
  }

  private async write(): Promise<void> {
    const { checkpoint, stopping } = this.keeper;
    // The file is a successor's once this process has let go.
    if (!checkpoint || this.released || stopping) return;
    // State that is not kept up to date must not come back later. The config space may.
    const { type, config } = this.spec;
    const part = this.checkpoints ? this.spec : { type, config };
    await this.writes.run(async () => checkpoint.write(await saveData(part, this.checkpoints)));
  }
}
