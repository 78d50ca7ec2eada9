// Requests that are typed as `key=value,...` and are no part of a VM's config.
import { UsageError } from '../base/errors.js';
import { type FlagSyntax, type Json, parseFlagValue } from '../vmm/config/flag-value.js';
import { parseWith } from '../vmm/config/parse.js';

/** Reads `[ID@VALUE,...]`. An item without an `@` is the rest of a value that has a comma. */
function pairsOf(key: string, text: string): [string, string][] {
  const items = text.replace(/^\[(.*)\]$/s, '$1').split(/,(?=[^,@/]+@)/);
  return items.map((item) => {
    const [, id, value] = /^([^@]+)@(.+)$/s.exec(item) ?? [];
    if (id && value) return [id, value];
    throw new UsageError(`${key}: '${item}' is not ID@VALUE: put the device's ID first`);
  });
}

function completePairs(given: Json): Json {
  const { paths, net_fds: cards } = given;
  const json = { ...given };
  if (typeof paths === 'string') {
    json.paths = pairsOf('paths', paths).map(([id, path]) => ({ id, path }));
  }
  if (typeof cards === 'string') {
    json.net_fds = pairsOf('net_fds', cards).map(([id, list]) => {
      const fds = list
        .replace(/^\[(.*)\]$/, '$1')
        .split(',')
        .map(Number);
      return { id, num_fds: fds.length, fds };
    });
  }
  return json;
}

/** The request that `text` spells. The first field, which is a URL, may go without its key. */
export function parseRequestFlag(schema: FlagSyntax['schema'], text: string): unknown {
  const url = Object.keys(schema.entries)[0]!;
  const syntax = { schema, bare: url, keys: { [url]: url }, complete: completePairs };
  return parseWith(schema, parseFlagValue(syntax, text));
}
