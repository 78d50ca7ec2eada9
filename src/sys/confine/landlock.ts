// Landlock rulesets (linux/landlock.h).
import { closeSync, fstatSync } from 'node:fs';
import { field } from '../../base/field.js';
import { struct } from '../../base/struct.js';
import { O_CLOEXEC } from '../fd.js';
import { cString, rawSyscall, syscall } from '../syscall.js';

const createRuleset = syscall('landlock_create_ruleset');
const addRule = syscall('landlock_add_rule');
const openat = rawSyscall('openat');

const [AT_FDCWD, O_PATH] = [-100, 0o10000000];
const [ASK_VERSION, RULE_PATH_BENEATH] = [1, 1];
const Ruleset = struct({ files: field.u53, network: field.u53, scoped: field.u53 });
const PathBeneath = struct({ allowed: field.u53, fd: field.i32 });

const [EXECUTE, WRITE_FILE, READ_FILE, READ_DIR] = [1 << 0, 1 << 1, 1 << 2, 1 << 3];
const [MAKE_CHAR, MAKE_BLOCK, TRUNCATE, IOCTL_DEV] = [1 << 6, 1 << 11, 1 << 14, 1 << 15];
const FILE_RIGHTS = WRITE_FILE | READ_FILE | TRUNCATE | IOCTL_DEV;
/** How many rights each version knows. */
const RIGHTS_BY_VERSION = [0, 13, 14, 15, 15, 16];
/** From version 6: no signals to other processes, and no abstract sockets of theirs. */
const [SCOPES, SCOPES_VERSION] = [0b11, 6];

/** The kernel's version of Landlock, or 0 if it has none or has it turned off. */
export function landlockVersion(): number {
  return Math.max(rawSyscall('landlock_create_ruleset')(0, 0, ASK_VERSION), 0);
}

/** A set of paths, outside which nothing may be opened, made or removed. */
export class LandlockRuleset implements Disposable {
  readonly fd: number;
  private readonly known: number;

  constructor(version: number) {
    this.known = 2 ** (RIGHTS_BY_VERSION[version] ?? RIGHTS_BY_VERSION.at(-1)!) - 1;
    const scoped = version >= SCOPES_VERSION ? SCOPES : 0;
    this.fd = createRuleset(Ruleset.encode({ files: this.known, scoped }), Ruleset.size, 0);
  }

  /** Allows a file, or all that is under a folder. False if there is no such path. */
  allow(path: string, access: 'read' | 'write'): boolean {
    const fd = openat(AT_FDCWD, cString(path), O_PATH | O_CLOEXEC);
    if (fd < 0) return false;
    try {
      const wanted = access === 'read' ? READ_FILE | READ_DIR : ~(EXECUTE | MAKE_CHAR | MAKE_BLOCK);
      const allowed = wanted & this.known & (fstatSync(fd).isDirectory() ? ~0 : FILE_RIGHTS);
      addRule(this.fd, RULE_PATH_BENEATH, PathBeneath.encode({ allowed, fd }), 0);
      return true;
    } finally {
      closeSync(fd);
    }
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}
