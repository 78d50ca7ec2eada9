import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { BelltrapError, reasonOf, UsageError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { packagePath } from '../base/package-root.js';
import { wantsHelp } from './flags.js';

const HELP = `Usage: belltrap new NAME

Makes the folder NAME, with a TypeScript device, its test, and a script that runs it under Linux.

Example: belltrap new my-device`;

const TEMPLATE = packagePath('templates/device');
const UNDER_LINUX = 'belltrap demo --linux --component module=./device.ts';

const TSCONFIG = {
  compilerOptions: {
    target: 'ES2023',
    lib: ['ES2023', 'ESNext.Disposable'],
    module: 'NodeNext',
    strict: true,
    skipLibCheck: true,
    noEmit: true,
  },
};

function manifest(name: string): object {
  const own = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as {
    devDependencies: Record<string, string>;
  };
  const tools = ['@types/node', 'typescript', 'vitest'];
  return {
    name:
      name
        .toLowerCase()
        .replace(/[^a-z\d-]+/g, '-')
        .replace(/^-|-$/g, '') || 'device',
    private: true,
    type: 'module',
    scripts: {
      test: 'vitest run',
      guest: `${UNDER_LINUX} --exec "$(cat guest.sh)"`,
      shell: UNDER_LINUX,
      typecheck: 'tsc',
    },
    // The copy that is running works however it was installed: from a tarball, git or a checkout.
    dependencies: { belltrap: `file:${packagePath('.')}` },
    devDependencies: Object.fromEntries(tools.map((tool) => [tool, own.devDependencies[tool]])),
  };
}

function projectFiles(name: string): Record<string, string> {
  const json = (value: object): string => `${JSON.stringify(value, null, 2)}\n`;
  const copied = readdirSync(TEMPLATE).map((file): [string, string] => [
    file,
    readFileSync(join(TEMPLATE, file), 'utf8').replace(/^# NAME$/m, () => `# ${name}`),
  ]);
  return {
    ...Object.fromEntries(copied),
    'package.json': json(manifest(name)),
    'tsconfig.json': json(TSCONFIG),
    '.gitignore': 'node_modules\n',
  };
}

function makeProject(folder: string): void {
  if (existsSync(folder) && readdirSync(folder).length > 0) throw new Error('it is not empty');
  mkdirSync(folder, { recursive: true });
  for (const [file, text] of Object.entries(projectFiles(basename(resolve(folder))))) {
    writeFileSync(join(folder, file), text, { flag: 'wx' });
  }
}

/** `belltrap new`: a device project. */
export function main(args: string[]): number {
  const [folder, ...more] = args;
  if (wantsHelp(args)) {
    console.log(HELP);
    return 0;
  }
  if (!folder || folder.startsWith('-') || more.length > 0) {
    throw new UsageError("give the project's name, and nothing else: belltrap new my-device");
  }
  try {
    makeProject(folder);
  } catch (cause) {
    const message = `cannot make a project in ${folder}: ${reasonOf(cause)}; choose another name`;
    throw new BelltrapError('CANNOT_CREATE', message, { cause });
  }
  const typed = /^[\w./-]+$/.test(folder) ? folder : `'${folder.replaceAll("'", "'\\''")}'`;
  console.log(`Made ${printable(folder)}. Next:\n`);
  for (const step of [`cd ${printable(typed)}`, 'npm install', 'npm test', 'npm run guest']) {
    console.log(`  ${step}`);
  }
  return 0;
}
