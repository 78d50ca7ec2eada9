/** How a device gets the driver's attention. */
export interface DriverNotify {
  /** Chains have been returned on this queue. */
  signalQueue(index: number): void;
  /** The config space has changed. */
  signalConfig(): void;
}

/** Holds notifications back until `flush`, which sends each at most once. */
export class BufferedNotify implements DriverNotify {
  private readonly queues = new Set<number>();
  private config = false;

  constructor(private readonly inner: DriverNotify) {}

  signalQueue(index: number): void {
    this.queues.add(index);
  }

  signalConfig(): void {
    this.config = true;
  }

  flush(): void {
    const { config } = this;
    const queues = [...this.queues];
    this.queues.clear();
    this.config = false;
    for (const index of queues) this.inner.signalQueue(index);
    if (config) this.inner.signalConfig();
  }
}
