// JSON with positions, which `JSON.parse` does not give. Loaded for files, and to explain an error.
import { type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { positionIn } from '../base/decode-text.js';
import { UsageError } from '../base/errors.js';

const ADVICE: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: 'this is not JSON: text and keys go in straight double quotes',
  InvalidEscapeCharacter: 'a backslash must be written twice',
  UnexpectedEndOfString: 'the closing quote is missing',
  EndOfFileExpected: 'there is more after the end',
};

function explain({ error }: ParseError): string {
  const name = printParseErrorCode(error);
  return ADVICE[name] ?? name.replace(/\B[A-Z]/g, ' $&').toLowerCase();
}

/** Parses, or says where the first mistake is. `relaxed` allows comments and trailing commas. */
export function parseSyntax(text: string, relaxed: boolean): Node {
  const errors: ParseError[] = [];
  const options = { disallowComments: !relaxed, allowTrailingComma: relaxed };
  let tree: Node | undefined;
  try {
    tree = parseTree(text, errors, options);
  } catch (cause) {
    // The parser recurses.
    throw new UsageError('the JSON is nested too deeply', { cause });
  }
  const [first] = errors;
  if (first) throw new UsageError(`${positionIn(text, first.offset)}: ${explain(first)}`);
  return tree!;
}

/** The second of two keys of one object that are the same. */
export function findRepeatedKey({ type, children = [] }: Node): Node | undefined {
  const seen = new Set<unknown>();
  for (const child of children) {
    const key = type === 'object' ? child.children![0]! : undefined;
    if (key && seen.has(key.value)) return key;
    seen.add(key?.value);
    const inner = findRepeatedKey(child);
    if (inner) return inner;
  }
  return undefined;
}
