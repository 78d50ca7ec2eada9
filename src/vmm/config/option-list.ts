import { UsageError } from '../../base/errors.js';

/** Splits at the commas that no double quotes or brackets protect. */
function splitItems(text: string): string[] {
  const items: string[] = [];
  let [item, depth, quoted] = ['', 0, false];
  for (const character of text) {
    if (character === '"') quoted = !quoted;
    else if (!quoted && character === '[') depth++;
    else if (!quoted && character === ']' && --depth < 0) break;
    if (character === ',' && !quoted && depth === 0) {
      items.push(item);
      item = '';
    } else if (character !== '"') {
      item += character;
    }
  }
  if (quoted || depth !== 0) {
    throw new UsageError(`'${text}' has an unmatched ${quoted ? 'quote' : 'bracket'}: close it`);
  }
  return [...items, item];
}

/**
 * Reads Cloud Hypervisor's `key=value,key=value`. A word with no `=` has no value; a key given twice
 * is an error.
 */
export function parseOptionList(text: string): Map<string, string | undefined> {
  const options = new Map<string, string | undefined>();
  for (const item of splitItems(text)) {
    if (item.trim() === '') continue;
    const [word = '', ...rest] = item.split('=');
    const key = word.trim();
    if (options.has(key)) throw new UsageError(`${key} is given twice: keep one`);
    options.set(key, rest.length > 0 ? rest.join('=') : undefined);
  }
  return options;
}
