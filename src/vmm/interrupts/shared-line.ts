import type { InterruptController, LevelInterrupt } from './interrupt.js';

/** The controller's side of a level-triggered line: it is high while any device asserts it. */
export class SharedLine {
  private readonly asserting = new Set<LevelInterrupt>();
  private masked = false;
  private level = false;

  constructor(
    private readonly controller: InterruptController,
    readonly line: number,
  ) {}

  /** One more device's hold on the line. */
  connect(): LevelInterrupt {
    const interrupt: LevelInterrupt = {
      assert: () => {
        this.asserting.add(interrupt);
        this.update();
      },
      clear: () => {
        this.asserting.delete(interrupt);
        this.update();
      },
    };
    return interrupt;
  }

  /** A masked line stays low, and rises when unmasked if a device still asserts it. */
  mask(masked: boolean): void {
    this.masked = masked;
    this.update();
  }

  private update(): void {
    const level = !this.masked && this.asserting.size > 0;
    if (level !== this.level) this.controller.setLine(this.line, level);
    this.level = level;
  }
}
