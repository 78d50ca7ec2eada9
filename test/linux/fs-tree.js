// A tree with links, modes and odd names, and a way to compare two trees on the host.
import { createHash, randomBytes } from 'node:crypto';
import * as fs from 'node:fs';

const bytes = (path) => Buffer.from(path, 'latin1');

/** Paths here are in Latin-1, so that they can hold any byte. */
export function makeTree(top) {
  const at = (name) => bytes(`${top}/${name}`);
  fs.mkdirSync(at('a/b/c'), { recursive: true });
  const odd = ['\xff\xfe', 'caf\xc3\xa9', 'new\nline', ' -x \\*', '...', 'n'.repeat(255)];
  for (const name of odd) fs.writeFileSync(at(`a/${name}`), name);
  fs.writeFileSync(at('a/b/c/large'), randomBytes(1_500_001));
  fs.mkdirSync(at('sticky'));
  const modes = { empty: 0o600, script: 0o755, constant: 0o444, open: 0o666 };
  for (const [name, mode] of Object.entries(modes)) {
    fs.writeFileSync(at(name), name === 'empty' ? '' : name);
    fs.chmodSync(at(name), mode);
  }
  fs.chmodSync(at('sticky'), 0o1777);
  fs.chmodSync(at('a/b'), 0o750);
  fs.linkSync(at('script'), at('a/b/hard'));
  const links = { relative: 'a/b', absolute: '/etc/hostname', up: '../../..', odd: '\xff' };
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(bytes(target), at(name));
}

/** Each file's path, mode, time, links and content. */
export function describeTree(top, below = '') {
  const names = fs.readdirSync(bytes(top + below), 'latin1').sort();
  return names.flatMap((name) => {
    const path = bytes(`${top}${below}/${name}`);
    const stats = fs.lstatSync(path, { bigint: true });
    const facts = `${encodeURI(`${below}/${name}`)} ${stats.mode.toString(8)} ${stats.mtimeNs}`;
    if (stats.isDirectory()) return [facts, ...describeTree(top, `${below}/${name}`)];
    const content = stats.isFile() ? fs.readFileSync(path) : fs.readlinkSync(path, 'buffer');
    return `${facts} ${stats.nlink} ${createHash('md5').update(content).digest('hex')}`;
  });
}
