import { EventEmitter, once } from 'node:events';
import { type DescChain, type DescChainStream, DeviceError, ReadableChain } from 'belltrap';
import { Statistic, STATISTIC_NAMES } from './protocol.js';

/** Far more than any driver has. The rest of a longer buffer is ignored. */
const MAX_ENTRIES = 256;
const ANSWER_TIMEOUT_MS = 10_000;

/**
 * What the guest says of its memory (section 5.5.6.3). The driver sends new figures when its buffer
 * comes back. Until then the buffer is left in the ring, so no snapshot or crash can lose it.
 */
export class GuestStatistics {
  latest: Record<string, number> = {};
  private readonly events = new EventEmitter().setMaxListeners(0);
  private serving = false;
  private asked = false;

  /** With an interval of 0, figures come only at the start and by `refresh`. */
  constructor(private readonly intervalMs: number) {}

  async serve(stream: DescChainStream, signal: AbortSignal): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    this.serving = true;
    try {
      for await (const desc of stream) {
        if (this.asked) {
          this.asked = false;
          desc[Symbol.dispose]();
          continue;
        }
        this.latest = readFigures(desc);
        desc.putBack();
        this.events.emit('figures');
        if (this.intervalMs > 0) timer = setTimeout(() => this.ask(), this.intervalMs).unref();
        await once(this.events, 'ask', { signal });
        clearTimeout(timer);
      }
    } finally {
      clearTimeout(timer);
      this.serving = this.asked = false;
    }
  }

  /** Asks the guest, and waits for its answer. */
  async refresh(): Promise<Record<string, number>> {
    if (!this.serving)
      throw new DeviceError('OUT_OF_ORDER', 'the guest has no balloon driver running');
    const answer = once(this.events, 'figures', { signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS) });
    this.ask();
    await answer.catch(() => {
      throw new DeviceError('BUSY', 'the guest sent no statistics in time: is it paused?');
    });
    return this.latest;
  }

  private ask(): void {
    this.asked = true;
    this.events.emit('ask');
  }
}

function readFigures(desc: DescChain): Record<string, number> {
  const buffer = ReadableChain.from(desc);
  const figures: Record<string, number> = {};
  for (let i = 0; i < MAX_ENTRIES && buffer.remainingBytes >= Statistic.size; i++) {
    const { tag, value } = buffer.readValue(Statistic);
    const name = STATISTIC_NAMES[tag];
    if (name) figures[`guest_${name}`] = Math.min(Number(value), Number.MAX_SAFE_INTEGER);
  }
  return figures;
}
