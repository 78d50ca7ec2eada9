import type { WriteStream } from 'node:tty';
import { printable } from '../base/log.js';
import { formatSize } from '../base/size.js';
import type { VmmEvent } from '../vmm/control/events.js';

const CLEAR_LINE = '\r\x1b[K';
const MAX_BAR = 40;

/** One line of a terminal that follows the monitor's `progress` events. Disposing wipes it. */
export class ProgressBar implements Disposable {
  private drawn = false;

  constructor(private readonly terminal: Pick<WriteStream, 'write' | 'columns'>) {}

  show({ event, properties }: VmmEvent): void {
    if (event !== 'progress' || !properties) return;
    const { operation = '', iteration } = properties;
    const [done, total] = [Number(properties.done), Number(properties.total)];
    const share = total > 0 ? Math.min(done / total, 1) : 1;
    const label = printable(iteration ? `${operation}, pass ${iteration}` : operation);
    const percent = String(Math.floor(100 * share)).padStart(3);
    const figures = `${percent}% of ${formatSize(total)}`;
    // A line that wraps could not be drawn over. Some terminals report no width.
    const columns = (this.terminal.columns || 80) - 1;
    const width = Math.max(0, Math.min(MAX_BAR, columns - label.length - figures.length - 4));
    const bar = '#'.repeat(Math.floor(share * width)).padEnd(width, '-');
    this.terminal.write(CLEAR_LINE + `${label} [${bar}] ${figures}`.slice(0, columns));
    this.drawn = true;
  }

  [Symbol.dispose](): void {
    if (this.drawn) this.terminal.write(CLEAR_LINE);
  }
}
