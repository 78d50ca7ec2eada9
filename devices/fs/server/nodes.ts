import { type Attributes, FileType, typeOf } from '../file-system.js';
import { fail } from '../fs-error.js';
import { PATH_MAX, ROOT_ID } from '../protocol.js';
import type { Handle } from './handles.js';
import { idSource } from './ids.js';

export const MAX_NODES = 2 ** 19;
/** Names remembered for one file. The guest looks up again one that has been dropped. */
const MAX_NAMES = 64;

/** How often any node has lost its first name, which may change the paths of others. */
let moves = 0;

export interface Name {
  readonly folder: Node;
  readonly name: string;
}

/** A file that the guest knows of. */
export class Node {
  /** How often the guest has been told of it, less how often it has forgotten. */
  lookups = 0;
  /** The one that was seen last comes first. A folder has at most one. */
  names: Name[] = [];
  children: Map<string, Node> | undefined = undefined;
  handles: Set<Handle> | undefined = undefined;
  /** Where the file is kept, if the guest has removed it and still has it open. */
  keptAt: string | undefined = undefined;
  /** The path, as it was after that many `moves`. */
  private found = '';
  private foundAt = -1;

  constructor(
    readonly id: number,
    readonly type: number,
    readonly ino: Attributes['ino'],
  ) {}

  /** Whether these are this file's, rather than those of another that has taken its name. */
  is({ mode, ino }: Attributes): boolean {
    return typeOf(mode) === this.type && (ino === this.ino || this.id === ROOT_ID);
  }

  /** ESTALE makes Linux look the path up afresh, and try again. */
  get path(): string {
    if (this.keptAt !== undefined && this.names.length === 0) return this.keptAt;
    if (this.foundAt !== moves) {
      this.found = this.findPath();
      this.foundAt = moves;
    }
    return this.found;
  }

  pathOf(name: string): string {
    if (this.type !== FileType.Folder) fail('ENOTDIR');
    return this.id === ROOT_ID ? `/${name}` : `${this.path}/${name}`;
  }

  get isHeld(): boolean {
    return this.id === ROOT_ID || Boolean(this.handles?.size) || Boolean(this.children?.size);
  }

  private findPath(): string {
    if (this.names.length === 0) return this.id === ROOT_ID ? '/' : fail('ESTALE');
    const steps: string[] = [];
    let length = 0;
    for (let step = this.names[0]!; ; step = step.folder.names[0] ?? fail('ESTALE')) {
      steps.push(step.name);
      if ((length += step.name.length + 1) >= PATH_MAX) fail('ENAMETOOLONG');
      if (step.folder.id === ROOT_ID) return ['', ...steps.reverse()].join('/');
    }
  }
}

/** The nodes, and the names that lead to them. They hold nothing open, so they can be many. */
export class Nodes {
  private readonly byId = new Map<number, Node>();
  private readonly byIno = new Map<Attributes['ino'], Node>();
  private readonly nextId = idSource();

  constructor(private readonly limit = MAX_NODES) {
    this.clear();
  }

  get size(): number {
    return this.byId.size;
  }

  [Symbol.iterator](): Iterator<Node> {
    return this.byId.values();
  }

  get(id: number): Node {
    return this.byId.get(id) ?? fail('ESTALE');
  }

  has(node: Node): boolean {
    return this.byId.get(node.id) === node;
  }

  clear(): void {
    this.byId.clear();
    this.byIno.clear();
    this.add(new Node(ROOT_ID, FileType.Folder, undefined));
  }

  add(node: Node): Node {
    this.byId.set(node.id, node);
    if (node.ino !== undefined && node.type !== FileType.Folder) this.byIno.set(node.ino, node);
    return node;
  }

  /** The node for a file that the guest is about to be told of. */
  lookedUp(folder: Node, name: string, attributes: Attributes): Node {
    let node = folder.children?.get(name);
    if (!node?.is(attributes)) node = this.otherName(attributes) ?? this.create(attributes);
    node.lookups++;
    const first = node.names[0];
    if (first?.folder !== folder || first.name !== name) this.attach(folder, name, node);
    if (this.size > this.limit) this.evict(node);
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.byId.get(id);
    if (node === undefined) return;
    node.lookups = Math.max(node.lookups - lookups, 0);
    this.collect(node);
  }

  /** Makes a name lead to `node`, and no longer to any other. */
  attach(folder: Node, name: string, node: Node): void {
    this.detach(folder, name);
    (folder.children ??= new Map()).set(name, node);
    if (node.names.length > 0) moves++;
    node.names = [{ folder, name }, ...node.names];
    const oldest = node.names[MAX_NAMES];
    if (oldest) this.detach(oldest.folder, oldest.name);
  }

  /** Gives the node that the name led to. */
  detach(folder: Node, name: string): Node | undefined {
    const node = folder.children?.get(name);
    if (node === undefined) return undefined;
    folder.children!.delete(name);
    moves++;
    node.names = node.names.filter((each) => each.folder !== folder || each.name !== name);
    return node;
  }

  /** Drops a node that nothing needs, and then any folder that only it needed. */
  collect(first: Node): void {
    const candidates = [first];
    for (let node; (node = candidates.pop());) {
      if (node.lookups > 0 || node.isHeld) continue;
      this.byId.delete(node.id);
      if (this.byIno.get(node.ino) === node) this.byIno.delete(node.ino);
      for (const { folder, name } of node.names) {
        this.detach(folder, name);
        candidates.push(folder);
      }
    }
  }

  /** Hard links share a node, and so the guest's cache. With one link, the number was reused. */
  private otherName(attributes: Attributes): Node | undefined {
    const node = (attributes.nlink ?? 1) > 1 ? this.byIno.get(attributes.ino) : undefined;
    return node?.is(attributes) ? node : undefined;
  }

  private create({ mode, ino }: Attributes): Node {
    return this.add(new Node(this.nextId(), typeOf(mode), ino));
  }

  /** The guest need never forget, so the oldest go unasked. It looks them up again on ESTALE. */
  private evict(newest: Node): void {
    const goal = this.limit - Math.ceil(this.limit / 64);
    for (const node of this.byId.values()) {
      if (this.size <= goal) return;
      if (!node.isHeld && node !== newest) this.forget(node.id, Infinity);
    }
    if (this.size <= this.limit) return;
    this.forget(newest.id, 1);
    fail('ENFILE');
  }
}
