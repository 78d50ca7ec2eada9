// Figures for people, in a few characters.

function scaled(value: number, units: readonly string[]): string {
  let power = 0;
  while (power < units.length - 1 && value / 1000 ** power >= 999.5) power++;
  const shown = value / 1000 ** power;
  return `${power > 0 && shown < 9.95 ? shown.toFixed(1) : Math.round(shown)}${units[power]!}`;
}

/** `41 µs`, `1.2 ms`. */
export function formatMicros(micros: number): string {
  return scaled(micros, [' µs', ' ms', ' s']);
}

/** `950`, `12k`, `1.4M`. */
export function formatCount(count: number): string {
  return scaled(count, ['', 'k', 'M', 'G', 'T']);
}
