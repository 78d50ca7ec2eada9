import { type CharEnd, UsageError, type WindowSize } from 'belltrap';

const MAX_CELLS = 0xffff;

const isExtent = (value: unknown): value is number =>
  typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= MAX_CELLS;

/** Checks the argument of the `resize` command. */
export function parseWindowSize(argument: unknown): WindowSize {
  const { columns, rows } = (argument ?? {}) as Record<string, unknown>;
  if (isExtent(columns) && isExtent(rows)) return { columns, rows };
  throw new UsageError(`resize takes { columns, rows }, each from 1 to ${MAX_CELLS}`);
}

/** A function that looks at the end's terminal, and calls `resize` if its size is new. */
export function followWindow(end: CharEnd, resize: (size: WindowSize) => void): () => void {
  let last: WindowSize | undefined;
  return () => {
    const size = end.size();
    if (size && (size.columns !== last?.columns || size.rows !== last.rows)) resize(size);
    last = size;
  };
}
