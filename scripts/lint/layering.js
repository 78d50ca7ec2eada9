// The layering rule: a folder imports only from itself and from rows above it.
import { dirname, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const ROWS = [
  'src/generated/',
  'src/base/',
  'src/sys/',
  'src/memory/',
  'src/queue/',
  'src/chain/',
  'src/device/',
  'src/transport/',
  'src/component/',
  'src/index.',
  'src/testing/',
  'devices/',
  'src/vmm/',
  'src/api/',
  'src/cli/',
];
const rowOf = (path) => ROWS.findIndex((row) => path.startsWith(row));

function objection(file, specifier) {
  if (specifier === 'belltrap' || specifier.startsWith('belltrap/')) {
    return file.startsWith('src/') ? 'src/ imports its own files by path' : undefined;
  }
  if (!specifier.startsWith('.')) return undefined;
  const target = relative(ROOT, resolve(ROOT, dirname(file), specifier));
  const device = /^(devices\/[^/]+|examples)\//.exec(file)?.[0];
  if (device) {
    return target.startsWith(device) ? undefined : `${device} uses only the public API, 'belltrap'`;
  }
  if (target.startsWith('devices/') && file.startsWith('src/')) {
    return 'devices are loaded by name, in their own process';
  }
  const [from, to] = [rowOf(file), rowOf(target)];
  return from >= 0 && to > from ? `${ROWS[from]} may not import from ${ROWS[to]}` : undefined;
}

export default {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const file = relative(ROOT, context.filename);
    const check = ({ source }) => {
      const message = typeof source?.value === 'string' && objection(file, source.value);
      if (message) context.report({ node: source, message });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check,
    };
  },
};
