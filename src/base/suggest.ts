function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}

/** The remedy for a mistyped name: the nearest known one, or else all of them. */
export function suggest(typed: string, known: readonly string[]): string {
  if (known.length === 0) return 'none is taken here';
  const distances = known.map((name) => editDistance(typed.toLowerCase(), name.toLowerCase()));
  const least = Math.min(...distances);
  return least <= Math.max(2, typed.length / 3)
    ? `did you mean ${known[distances.indexOf(least)]!}?`
    : `choose from ${known.join(', ')}`;
}
