import { constants } from 'node:os';
import { defineDevice } from 'belltrap';
import { fsDevice } from 'belltrap/devices/fs';
import { chain, TestDriver } from 'belltrap/testing';
import * as fuse from '../../devices/fs/protocol.js';

export { fuse };
export const ROOT = fuse.ROOT_ID;
const { Opcode } = fuse;
const CODES = new Map(Object.entries(constants.errno).map(([code, number]) => [number, code]));

/** Text or bytes, with the zero that ends a name. */
export const z = (name) => Buffer.concat([Buffer.from(name), Buffer.alloc(1)]);

/** A request's bytes. `header` overrides fields of the header. */
export function message(opcode, node, parts = [], header = {}) {
  const body = Buffer.concat(parts);
  const length = fuse.InHeader.size + body.length;
  return Buffer.concat([fuse.InHeader.encode({ length, opcode, node, ...header }), body]);
}

/** The errno's name that a call fails with, or 'ok'. */
export const outcome = (call) =>
  call.then(
    () => 'ok',
    (error) => error.code ?? Promise.reject(error),
  );

/** A definition that serves the file system that `make` gives. */
export const serving = (make, options = {}) =>
  defineDevice(() => fsDevice(make(), { tag: 'test', ...options }));

/** Plays the guest's FUSE client. A refusal is thrown, with the errno's name as `code`. */
export class FuseClient {
  #unique = 0;

  constructor(readonly driver: TestDriver) {}

  static async mount(subject, options?) {
    const client = new FuseClient(await TestDriver.start(subject, { options, queueSize: 256 }));
    await client.init();
    return client;
  }

  /** Gives what follows the reply's header. `frame` may cut the chain anew. */
  async call(opcode, node, parts = [], { room = 4096, header = {}, frame = (it) => it } = {}) {
    const unique = { uniqueLow: ++this.#unique, uniqueHigh: -2 };
    const request = chain()
      .readable(message(opcode, node, parts, { ...unique, ...header }))
      .writable(fuse.OutHeader.size + room);
    const { data } = await this.driver.request('request0', frame(request));
    const reply = fuse.OutHeader.read(data);
    if (
      reply.length !== data.length ||
      reply.uniqueLow !== unique.uniqueLow ||
      reply.uniqueHigh !== -2
    ) {
      throw new Error(`a reply of ${data.length} bytes has the header ${JSON.stringify(reply)}`);
    }
    if (reply.error === 0) return data.subarray(fuse.OutHeader.size);
    const code = CODES.get(-reply.error);
    throw Object.assign(new Error(`request ${opcode}: ${code}`), { code });
  }

  async init(version = {}) {
    const given = fuse.InitIn.encode({ major: 7, minor: 37, flags: -1, ...version });
    return fuse.InitOut.read(await this.call(Opcode.Init, 0, [given]));
  }

  async entry(opcode, folder, parts, options?) {
    const { node, attr } = fuse.EntryOut.read(await this.call(opcode, folder, parts, options));
    return { node, ...attr };
  }

  lookup(folder, name) {
    return this.entry(Opcode.Lookup, folder, [z(name)]);
  }

  /** The node at the end of a path such as `a/b`. */
  async walk(path) {
    let node = ROOT;
    for (const name of path.split('/')) ({ node } = await this.lookup(node, name));
    return node;
  }

  forget(node, lookups = 1) {
    const request = message(Opcode.Forget, node, [fuse.ForgetIn.encode({ lookups })]);
    return this.driver.request('hiprio', chain().readable(request));
  }

  async stat(node) {
    return fuse.AttrOut.read(await this.call(Opcode.GetAttr, node, [Buffer.alloc(16)])).attr;
  }

  /** `changes` has any of mode, uid, gid, size, and mtime with mtimeNs. */
  async change(node, changes) {
    const flags = Object.keys(changes).map((key) => key[0].toUpperCase() + key.slice(1));
    const valid = flags.reduce((all, flag) => all | (fuse.SetAttrFlag[flag] ?? 0), 0);
    const given = fuse.SetAttrIn.encode({ valid, ...changes });
    return fuse.AttrOut.read(await this.call(Opcode.SetAttr, node, [given])).attr;
  }

  mkdir(folder, name, mode = 0o755) {
    return this.entry(Opcode.MakeDir, folder, [fuse.MakeDirIn.encode({ mode }), z(name)]);
  }

  mknod(folder, name, mode) {
    return this.entry(Opcode.MakeNode, folder, [fuse.MakeNodeIn.encode({ mode }), z(name)]);
  }

  symlink(folder, name, target) {
    return this.entry(Opcode.Symlink, folder, [z(name), z(target)]);
  }

  link(source, folder, name) {
    return this.entry(Opcode.Link, folder, [fuse.LinkIn.encode({ source }), z(name)]);
  }

  readLink(node) {
    return this.call(Opcode.ReadLink, node);
  }

  unlink(folder, name) {
    return this.call(Opcode.Unlink, folder, [z(name)]);
  }

  rmdir(folder, name) {
    return this.call(Opcode.RemoveDir, folder, [z(name)]);
  }

  rename(from, name, folder, newName, flags = 0) {
    const [opcode, layout] = flags
      ? [Opcode.Rename2, fuse.Rename2In]
      : [Opcode.Rename, fuse.RenameIn];
    return this.call(opcode, from, [layout.encode({ folder, flags }), z(name), z(newName)]);
  }

  async create(folder, name, { mode = 0o644, flags = 0o302 } = {}) {
    const given = fuse.CreateIn.encode({ mode, flags });
    const reply = await this.call(Opcode.Create, folder, [given, z(name)]);
    const { handle } = fuse.OpenOut.read(reply, fuse.EntryOut.size);
    return { node: fuse.EntryOut.read(reply).node, handle };
  }

  async open(node, flags = 0, opcode: number = Opcode.Open) {
    return fuse.OpenOut.read(await this.call(opcode, node, [fuse.OpenIn.encode({ flags })])).handle;
  }

  openDir(node) {
    return this.open(node, 0, Opcode.OpenDir);
  }

  release(handle) {
    return this.call(Opcode.Release, 0, [fuse.ReleaseIn.encode({ handle })]);
  }

  read(handle, offset = 0, size = 4096, options = {}) {
    const given = fuse.TransferIn.encode({ handle, offset, size });
    return this.call(Opcode.Read, 0, [given], { room: size, ...options });
  }

  write(handle, offset, content, options?) {
    const data = Buffer.from(content);
    const given = fuse.TransferIn.encode({ handle, offset, size: data.length });
    return this.call(Opcode.Write, 0, [given, data], options);
  }

  async readFile(node) {
    const handle = await this.open(node);
    return String(await this.read(handle).finally(() => this.release(handle)));
  }

  async writeFile(folder, name, content) {
    const { node, handle } = await this.create(folder, name);
    await this.write(handle, 0, content);
    await this.release(handle);
    return node;
  }

  /** One reply's entries. Names are in Latin-1, so that every byte shows. */
  async readDir(handle, offset, { plus = false, size = 4096 } = {}) {
    const given = fuse.TransferIn.encode({ handle, offset, size });
    const bytes = await this.call(plus ? Opcode.ReadDirPlus : Opcode.ReadDir, 0, [given]);
    const entries = [];
    for (let at = 0; at < bytes.length;) {
      const node = plus ? fuse.EntryOut.read(bytes, at).node : undefined;
      if (plus) at += fuse.EntryOut.size;
      const { nameLength, next, type } = fuse.Dirent.read(bytes, at);
      at += fuse.Dirent.size;
      entries.push({ name: bytes.toString('latin1', at, at + nameLength), next, type, node });
      at += Math.ceil(nameLength / 8) * 8;
    }
    return entries;
  }

  /** The names from `offset` to the end, sorted. */
  async names(handle, { offset = 0, ...options } = {}) {
    const names = [];
    for (let some; (some = await this.readDir(handle, offset, options)).length > 0;) {
      names.push(...some.map(({ name }) => name));
      offset = some.at(-1).next;
    }
    return names.sort();
  }

  async list(node) {
    const handle = await this.openDir(node);
    const names = await this.names(handle).finally(() => this.release(handle));
    return names.filter((name) => name !== '.' && name !== '..');
  }

  [Symbol.asyncDispose]() {
    return this.driver[Symbol.asyncDispose]();
  }
}
