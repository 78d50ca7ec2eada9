const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [640, 360, 56, 616, 72, 324];
const COLOURS = ['#0b62d6', '#7fb0ee', '#d9480f'];
const GRID_LINES = 5;

export interface Series {
  readonly name: string;
  readonly values: readonly number[];
}

/** An SVG of up to three series, with a value for each label. The axis starts at 0. */
export function lineChart(
  title: string,
  labels: readonly string[],
  series: readonly Series[],
): string {
  const rough = Math.max(...series.flatMap(({ values }) => values)) / GRID_LINES;
  const unit = 10 ** Math.floor(Math.log10(rough)) / 2;
  const step = Math.ceil(rough / unit) * unit;
  const x = (index: number): number =>
    Math.round(LEFT + ((RIGHT - LEFT) * index) / (labels.length - 1));
  const y = (value: number): number =>
    Math.round(BOTTOM - ((BOTTOM - TOP) * value) / (step * GRID_LINES));
  const text = (left: number, top: number, words: string | number, style: string): string =>
    `<text x="${left}" y="${top}" ${style}>${words}</text>`;

  const grid = Array.from({ length: GRID_LINES + 1 }, (_, line) => [
    `<path d="M${LEFT} ${y(line * step)}H${RIGHT}" stroke="#ddd"/>`,
    text(LEFT - 8, y(line * step) + 4, line * step, 'text-anchor="end"'),
  ]);
  const lines = series.map(({ name, values }, index) => {
    const points = values.map((value, at) => `${x(at)},${y(value)}`).join(' ');
    return [
      `<polyline points="${points}" fill="none" stroke="${COLOURS[index]!}" stroke-width="3"/>`,
      text(LEFT + 190 * index, 52, `■ ${name}`, `fill="${COLOURS[index]!}" font-weight="bold"`),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(LEFT, 26, title, 'font-size="16"'),
    ...grid.flat(),
    ...labels.map((label, index) => text(x(index), BOTTOM + 20, label, 'text-anchor="middle"')),
    ...lines.flat(),
    '</svg>\n',
  ].join('\n');
}
