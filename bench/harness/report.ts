import type { Target } from './suite.js';

/** Three significant digits, or all the whole ones. */
export function figure(value: number | string): string {
  if (typeof value === 'string') return value;
  return Math.abs(value) >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);
}

/** Prints Markdown, ready for the performance page. */
export function printTable(title: string, rows: readonly Record<string, string | number>[]): void {
  const cells = [Object.keys(rows[0] ?? {}), ...rows.map((row) => Object.values(row).map(figure))];
  const widths = cells[0]!.map((_, column) => Math.max(...cells.map((row) => row[column]!.length)));
  cells.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  const lines = cells.map(
    (row) => `| ${row.map((cell, i) => cell.padEnd(widths[i]!)).join(' | ')} |`,
  );
  console.log(`\n${title}\n\n${lines.join('\n')}`);
}

export function isMet({ value, atLeast = -Infinity, atMost = Infinity }: Target): boolean {
  return value >= atLeast && value <= atMost;
}

export function printTargets(targets: readonly Target[]): void {
  const rows = targets.map((target) => ({
    target: target.name,
    wanted: target.atLeast === undefined ? `≤ ${target.atMost!}` : `≥ ${target.atLeast}`,
    measured: target.value,
    result: isMet(target) ? 'met' : 'MISSED',
  }));
  if (rows.length > 0) printTable('Targets', rows);
}
