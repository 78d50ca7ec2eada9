/** What a driver has written to a config space, to be written again to the next process. */
export class ConfigWrites {
  /** By where they went, oldest first. */
  private readonly writes = new Map<string, { offset: number; data: Uint8Array }>();

  note(offset: number, data: Uint8Array): void {
    const key = `${offset} ${data.length}`;
    this.writes.delete(key);
    this.writes.set(key, { offset, data });
  }

  clear(): void {
    this.writes.clear();
  }

  async replay(write: (offset: number, data: Uint8Array) => Promise<void>): Promise<void> {
    for (const { offset, data } of this.writes.values()) await write(offset, data);
  }
}
