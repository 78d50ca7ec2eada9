import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type CharEnd, type DescChain, type Device, ReadableChain, WritableChain } from 'belltrap';

/** Output is handed over in pieces that fit the end's backlog, however long the chain. */
const PIECE = 256 * 1024;
/**
 * Linux offers receive buffers just before its port exists, and discards what arrives in between.
 * Nothing tells a one-port device when that is over, so input waits this long after the first buffer:
 * longer on a host where this process was slow to start, as the guest is then slow too.
 */
const DRIVER_SETTLE_MS = Math.max(200, performance.now() / 2);

/** Moves bytes between the queues and the host's end. Chains are taken only when they can be served. */
export class Port {
  readonly counters = { input_bytes: 0, output_bytes: 0 };
  private readonly piece = Buffer.allocUnsafeSlow(PIECE);

  constructor(
    private readonly end: CharEnd,
    private readonly onInput: () => void,
  ) {}

  async receive(device: Device): Promise<void> {
    using stream = device.takeStream('receive');
    if (device.cause === 'driver' && (await stream.wait())) {
      await sleep(DRIVER_SETTLE_MS, undefined, { signal: device.signal });
    }
    while ((await this.end.readable(device.signal)) && (await stream.wait())) {
      this.onInput();
      const desc = stream.tryNext();
      if (!desc) continue;
      // Throwing for a bad chain would restart `run`, and so cut short a long write.
      using buffer = WritableChain.fromIgnoringReadable(desc);
      this.counters.input_bytes += buffer.write(this.end.read(buffer.remainingBytes));
    }
  }

  async transmit(device: Device): Promise<void> {
    using stream = device.takeStream('transmit');
    while ((await this.end.drained(device.signal)) && (await stream.wait())) {
      const desc = stream.tryNext();
      if (desc) await this.send(desc, device.signal);
    }
  }

  write(bytes: Uint8Array): void {
    this.end.write(bytes);
    this.counters.output_bytes += bytes.length;
  }

  private async send(desc: DescChain, signal: AbortSignal): Promise<void> {
    using text = ReadableChain.from(desc);
    do {
      this.write(this.piece.subarray(0, text.read(this.piece)));
      if (text.remainingBytes === 0) return;
      await nextTurn();
    } while (await this.end.drained(signal));
  }
}
