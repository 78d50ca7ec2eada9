// Bundles the source into scripts in dist/code, split so that a process reads only what it runs.
// Node 20 has no code cache for modules, so each entry point is a few lines that call loader.cjs.
import { chmodSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import { build, transform } from 'esbuild';
import { writeCodeCaches } from './code-cache.js';
import { writeNotices } from './notices.js';
import { writeIfChanged } from './tools.js';

const ENTRIES = {
  index: 'src/index.ts',
  testing: 'src/testing/index.ts',
  vmm: 'src/vmm/index.ts',
  ...Object.fromEntries(
    readdirSync('devices').map((name) => [`devices/${name}`, `devices/${name}/index.ts`]),
  ),
};
/** Entry points that are run, not imported. */
const PROGRAMS = {
  cli: 'src/cli/main.ts',
  'vhost-user-thread': 'src/transport/vhost-user/back-end/worker-main.ts',
};
/** Packages that are left to Node: they carry binaries, or are rarely loaded. */
const EXTERNAL = ['esbuild', '@grpc/proto-loader', '@jellybrick/dbus-next'];

const scriptOf = (name) => name.replace('/', '-');

const importThroughLoader = {
  name: 'import-through-loader',
  setup(builder) {
    builder.onLoad({ filter: /src\/base\/import-file\.ts$/ }, () => ({
      contents: 'export const importFile = __importFile;',
    }));
  },
};

/** The values named in a list such as `a, type B, c as d`. */
function valuesIn(list) {
  const names = list.split(',').map((name) => name.trim());
  return names.filter((name) => name !== '' && !name.startsWith('type '));
}

/** Points devices past the index, as a file that imports it would load all that it exports. */
const importOnlyWhatIsUsed = {
  name: 'import-only-what-is-used',
  setup(builder) {
    const exports = readFileSync(ENTRIES.index, 'utf8').matchAll(/^export {([^}]*)} from '(.*)'/gm);
    const homes = new Map(
      [...exports].flatMap(([, list, file]) =>
        valuesIn(list).map((name) => [name, JSON.stringify(resolve('src', file))]),
      ),
    );
    const direct = (name) => `import { ${name} } from ${homes.get(name.split(' ')[0])};`;
    builder.onLoad({ filter: /\.ts$/ }, ({ path }) => {
      if (!path.startsWith(resolve('devices'))) return undefined;
      const contents = readFileSync(path, 'utf8').replace(
        /^import {([^}]*)} from 'belltrap';/gm,
        (_, list) => valuesIn(list).map(direct).join(' '),
      );
      return { contents, loader: 'ts' };
    });
  },
};

/**
 * Bundling turns every top-level `const` into a `var`, which V8 cannot fold into the request path.
 * Ours that start with a capital or a brace were constants, and the transform fails if one was not.
 */
function restoreConstants(text) {
  const restore = (file) => file.replace(/^var (?=(?:[A-Z]\w* = |[{[]))/gm, 'const ');
  const files = text.split(/^(?=\/\/ (?:src|devices|node_modules)\/)/m);
  return files.map((file) => (/^\/\/ (src|devices)\//.test(file) ? restore(file) : file)).join('');
}

/** A plain object in place of getters, which are slow to make, and to read in the request path. */
function exportValues(code) {
  const preamble =
    /var stdin_exports ?= ?{};\s*__export\(stdin_exports, ?{([^}]*)}\);\s*module\.exports ?= ?__toCommonJS\(stdin_exports\);/;
  const [whole = '', getters = ''] = preamble.exec(code) ?? [];
  if (whole === '' && code.includes('stdin_exports'))
    throw new Error("esbuild's exports have changed");
  return `${code.replace(whole, '')}module.exports = { __esModule: true, ${getters.replace(/\(\) ?=>/g, '')}};`;
}

async function toScript({ text }) {
  const { code } = await transform(restoreConstants(text), {
    logOverride: { 'assign-to-constant': 'error' },
    format: 'cjs',
    target: 'node20',
    supported: { 'dynamic-import': false },
    // Names stay, for stack traces and profiles; libraries' white space is not worth its memory.
    minifyWhitespace: text.length > 150_000,
  });
  const script = `(function (module, require, __importFile, __url) { "use strict";\n${exportValues(code)}})`;
  // The loader reads Latin-1, which is quickest, and esbuild leaves regular expressions unescaped.
  return script
    .replace(/^var (?=import_\w+ = )/gm, 'const ')
    .replace(/[\x80-\uffff]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function writeEntryPoints({ outputs }) {
  for (const name of Object.keys(ENTRIES)) {
    const { exports } = outputs[`dist/code/${scriptOf(name)}.js`];
    const lines = [
      `import loader from '${name.includes('/') ? '..' : '.'}/loader.cjs';`,
      `const entry = loader.entry('${name}');`,
      `export const { ${exports.filter((each) => each !== 'default').join(', ')} } = entry;`,
      exports.includes('default') ? 'export default entry.default;\n' : '',
    ];
    writeIfChanged(`dist/${name}.js`, lines.join('\n'));
  }
  for (const name of Object.keys(PROGRAMS)) {
    // Starting from CommonJS spares a process Node's loader of modules.
    const path = `dist/${name}.cjs`;
    writeIfChanged(path, `#!/usr/bin/env node\nrequire('./loader.cjs').entry('${name}');\n`);
    chmodSync(path, 0o755);
  }
}

export async function bundle() {
  const all = Object.entries({ ...ENTRIES, ...PROGRAMS });
  const { outputFiles, metafile } = await build({
    entryPoints: all.map(([name, path]) => ({ in: path, out: scriptOf(name) })),
    outdir: 'dist/code',
    bundle: true,
    splitting: true,
    write: false,
    metafile: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    // rxjs offers Node only CommonJS, from which nothing unused can be dropped.
    alias: { rxjs: './node_modules/rxjs/dist/esm/index.js' },
    external: EXTERNAL,
    define: { 'import.meta.url': '__url' },
    plugins: [importThroughLoader, importOnlyWhatIsUsed],
    logLevel: 'warning',
  });
  const scripts = await Promise.all(outputFiles.map(toScript));
  // V8 checks only the length of the source that a cache was made from, so none may stay.
  rmSync('dist/code', { recursive: true, force: true });
  writeIfChanged('dist/loader.cjs', readFileSync('scripts/build/loader.cjs'));
  outputFiles.forEach(({ path }, index) => writeIfChanged(path, scripts[index]));
  writeCodeCaches();
  writeNotices(metafile);
  writeEntryPoints(metafile);
}
