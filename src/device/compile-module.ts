import { dirname, isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type BuildFailure, type Plugin, stop } from 'esbuild';
import { packagePath } from '../base/package-root.js';
import { quickenUsing } from './quick-using.js';

/** Leaves packages to Node, by absolute URL. `belltrap` is always the copy that is running. */
const packagesByUrl: Plugin = {
  name: 'packages-by-url',
  setup(builder) {
    builder.onResolve({ filter: /^[^.]/ }, async ({ path, kind, resolveDir, pluginData }) => {
      if (pluginData === true || isAbsolute(path)) return undefined;
      const own = /^belltrap(?:\/(.+))?$/.exec(path);
      const found = own
        ? { path: packagePath(`dist/${own[1] ?? 'index'}.js`), external: false, errors: [] }
        : await builder.resolve(path, { kind, resolveDir, pluginData: true });
      if (found.errors.length > 0) return { errors: found.errors };
      return { path: found.external ? found.path : pathToFileURL(found.path).href, external: true };
    });
  },
};

/** Compiles a module and the files that it imports for this Node. Gives a URL to import. */
export async function compileModule(path: string): Promise<string> {
  const url = pathToFileURL(path).href;
  try {
    const { outputFiles } = await build({
      entryPoints: [path],
      bundle: true,
      write: false,
      format: 'esm',
      platform: 'node',
      target: `node${process.versions.node}`,
      define: {
        'import.meta.url': JSON.stringify(url),
        'import.meta.filename': JSON.stringify(path),
        'import.meta.dirname': JSON.stringify(dirname(path)),
      },
      plugins: [packagesByUrl],
      logLevel: 'silent',
    });
    const code = `${quickenUsing(outputFiles[0]!.text)}//# sourceURL=${url}\n`;
    return `data:text/javascript;base64,${Buffer.from(code).toString('base64')}`;
  } catch (cause) {
    const first = (cause as Partial<BuildFailure>).errors?.[0];
    if (!first) throw cause;
    const where = first.location ? `${first.location.file}:${first.location.line}: ` : '';
    throw new SyntaxError(`${where}${first.text}`, { cause });
  } finally {
    await stop();
  }
}
