import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { belltrap, ROOT } from './helpers/process.js';

test('every link in the docs leads somewhere, and the README reaches every page', () => {
  const all = readdirSync(`${ROOT}docs`, { recursive: true }).map((file) => `docs/${file}`);
  const pages = all.filter((file) => file.endsWith('.md') && !file.includes('reference/'));
  const linksOf = (page) =>
    [...readFileSync(ROOT + page, 'utf8').matchAll(/\]\((?!https?:|#)([^)#]+)[^)]*\)/g)].map(
      ([, target]) => join(dirname(page), target),
    );
  const links = ['README.md', ...pages].flatMap(linksOf);
  expect(links.filter((target) => !existsSync(ROOT + target))).toEqual([]);
  expect(pages.filter((page) => !links.includes(page))).toEqual([]);
});

test('each example is under 80 lines, and the entropy device under 30', () => {
  const lines = (file) =>
    readFileSync(ROOT + file, 'utf8')
      .trimEnd()
      .split('\n').length;
  for (const file of readdirSync(`${ROOT}examples`))
    expect(lines(`examples/${file}`), file).toBeLessThan(80);
  expect(lines('devices/rng/index.ts')).toBeLessThan(30);
});

test("every command's --help has an example", async () => {
  const { stdout } = await belltrap(['--help']).exited;
  const commands = [...stdout.matchAll(/^ {2}(\w+) /gm)].map(([, name]) => name);
  expect(commands).toEqual(
    expect.arrayContaining(['demo', 'run', 'device', 'remote', 'top', 'trace', 'new']),
  );
  for (const command of commands) {
    const help = await belltrap([command, '--help']).exited;
    expect(help, command).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/Examples?:\s+belltrap /),
    });
  }
});
