import { createReadStream } from 'node:fs';
import { findNodeAtLocation, getNodeValue, type Node } from 'jsonc-parser';
import { decodeText, positionIn } from '../base/decode-text.js';
import { reasonOf, UsageError } from '../base/errors.js';
import { parseVmConfig } from '../vmm/config/parse.js';
import type { VmConfig } from '../vmm/config/schema.js';
import { findUnknownKey } from '../vmm/config/unknown-keys.js';
import { findRepeatedKey, parseSyntax } from './json-syntax.js';
import { readBody } from './read-body.js';

function interpret(text: string): VmConfig {
  if (text.trim() === '') throw new UsageError('it is empty: write a VM config in JSON');
  const tree = parseSyntax(text, true);
  const mistake = ({ offset }: Node, message: string): UsageError =>
    new UsageError(`${positionIn(text, offset)}: ${message}`);
  if (tree.type !== 'object') throw mistake(tree, 'a VM config is one object, in braces');
  const repeated = findRepeatedKey(tree);
  if (repeated) throw mistake(repeated, `${String(repeated.value)} is given twice: keep one`);
  const json: unknown = getNodeValue(tree);
  const unknown = findUnknownKey(json);
  if (!unknown) return parseVmConfig(json);
  throw mistake(findNodeAtLocation(tree, unknown.path)?.parent ?? tree, unknown.message);
}

/** Reads a VM's config as a person has saved it. `-` is standard input. */
export async function readConfigFile(path: string): Promise<VmConfig> {
  const source = path === '-' ? process.stdin : createReadStream(path);
  try {
    return interpret(decodeText(await readBody(source)));
  } catch (cause) {
    throw new UsageError(`${path === '-' ? 'standard input' : path}: ${reasonOf(cause)}`, {
      cause,
    });
  } finally {
    source.destroy();
  }
}
