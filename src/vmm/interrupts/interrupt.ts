/** All that a device sees of an edge-triggered interrupt. */
export interface EdgeInterrupt {
  trigger(): void;
}

/** All that a device sees of a level-triggered interrupt. */
export interface LevelInterrupt {
  /** Until `clear`, the interrupt is delivered again at each end of interrupt. */
  assert(): void;
  clear(): void;
}

/** A message-signalled interrupt: `data` is written to the address. */
export interface MsiMessage {
  readonly addressLow: number;
  readonly addressHigh: number;
  readonly data: number;
}

/** Where an interrupt goes: a pin of the controller, or a message. */
export type InterruptRoute = { readonly line: number } | MsiMessage;

/** The machine's interrupt controller, as the hypervisor provides it. */
export interface InterruptController {
  setLine(line: number, level: boolean): void;
  sendMessage(message: MsiMessage): void;
  /**
   * Has the kernel deliver each signal of an eventfd, one that is already waiting too (irqfd).
   * Gives nothing if it has no room for another route.
   */
  bind(fd: number, route: InterruptRoute): Disposable | undefined;
}
