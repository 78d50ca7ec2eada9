import type { Span } from './format.js';

/** Knows which clusters hold tables, so that a wrong entry cannot get one overwritten or freed. */
export class TableGuard {
  /** How many tables claim each cluster. More than one is damage. */
  private readonly claims = new Map<number, number>();

  constructor(private readonly clusterSize: number) {}

  add(span: Span): void {
    for (const cluster of this.clustersOf(span)) {
      this.claims.set(cluster, (this.claims.get(cluster) ?? 0) + 1);
    }
  }

  remove(span: Span): void {
    for (const cluster of this.clustersOf(span)) this.claims.delete(cluster);
  }

  /** The most tables that claim any one cluster of the span. */
  claimsOn({ offset, length }: Span): number {
    const { clusterSize } = this;
    let most = 0;
    for (let at = Math.floor(offset / clusterSize); at * clusterSize < offset + length; at++) {
      most = Math.max(most, this.claims.get(at) ?? 0);
    }
    return most;
  }

  private clustersOf({ offset, length }: Span): number[] {
    const first = offset / this.clusterSize;
    return Array.from({ length: Math.ceil(length / this.clusterSize) }, (_, i) => first + i);
  }
}
