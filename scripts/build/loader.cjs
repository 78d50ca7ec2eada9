// Copied to dist/. Runs the scripts in dist/code from V8's code cache, which spares each process
// the parsing and compiling. With no cache, or one from another Node, they are simply compiled.
const { readFileSync } = require('node:fs');
const { pathToFileURL } = require('node:url');
const { Script } = require('node:vm');

const url = pathToFileURL(__filename).href;
const loaded = new Map();

function compile(file, cachedData) {
  const filename = `${__dirname}/code/${file}`;
  return new Script(readFileSync(filename, 'latin1'), { filename, cachedData });
}

function readCache(file) {
  try {
    return readFileSync(`${__dirname}/code/${file}.cache`);
  } catch {
    return undefined;
  }
}

function load(file) {
  if (!loaded.has(file)) {
    const script = { exports: {} };
    compile(file, readCache(file)).runInThisContext()(script, requireInScript, importFile, url);
    // These are values, not live bindings, so no module may export a `let`.
    loaded.set(file, script.exports);
  }
  return loaded.get(file);
}

function requireInScript(id) {
  return id.startsWith('./') ? load(id.slice(2)) : require(id);
}

/** The exports of an entry point, such as `index` or `devices/block`. */
function entry(name) {
  return load(`${name.replace('/', '-')}.js`);
}

async function importFile(path) {
  const own = path.startsWith(`${__dirname}/devices/`);
  if (own) return entry(path.slice(__dirname.length + 1, -'.js'.length));
  return import(path.startsWith('data:') ? path : pathToFileURL(path).href);
}

module.exports = { compile, entry };
