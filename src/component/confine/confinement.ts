import { statSync } from 'node:fs';
import { BelltrapError, messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/log.js';
import { packagePath } from '../../base/package-root.js';
import type { DeviceAccess } from '../../device/access.js';
import { DeviceError } from '../../device/errors.js';
import { DenialFeed } from '../../sys/confine/denials.js';
import { isRestrictedRing, retireRing, revokeDescriptor } from '../../sys/confine/descriptors.js';
import { LandlockRuleset, landlockVersion } from '../../sys/confine/landlock.js';
import { hasSeccomp, installFilter, Verdict } from '../../sys/confine/seccomp.js';
import { restrictThreads } from '../../sys/confine/threads.js';
import { Warden, WardenLine } from '../../sys/confine/warden.js';
import { ownFiles } from '../../sys/own-files.js';
import { openDescriptors, readThreadFiles } from '../../sys/proc.js';
import { check, errno, syscallNumber } from '../../sys/syscall.js';
import { boundPath, isDatagram, shutDownWriting } from '../../sys/unix-socket.js';
import { explainCall, explainPath } from './explain-denial.js';
import { InheritedDescriptors } from './inheritance.js';
import type { ConfinementSettings } from './settings.js';
import { syscallPolicy } from './syscall-policy.js';

/** What Node reads as it goes. */
const RUNTIME_FILES = ['/dev/urandom', '/etc/localtime', '/proc/self/stat', '/proc/meminfo'];
/** What looking up a name, and checking a certificate, read. */
const NETWORK_FILES = [
  ...['hosts', 'host.conf', 'resolv.conf', 'nsswitch.conf', 'gai.conf', 'ld.so.cache'],
  ...['ssl/certs', 'ssl/openssl.cnf', 'pki/tls/certs'],
].map((name) => `/etc/${name}`);
const SYSTEM_FOLDERS = ['/lib', '/lib64', '/usr/lib', '/usr/share/ca-certificates'];
const DNS_PORT = 53;
/** A hostile guest may find a way to cause denials without end. */
const MAX_WARNINGS = 32;

/** All that confining a process takes, besides its settings. */
export interface ConfinementPlan {
  readonly access: DeviceAccess;
  /** The gRPC socket, if its clients may name their memory files by path. */
  readonly clientSocket?: string;
  /** Socket files that are somebody else's to remove. */
  readonly keptPaths: readonly string[];
  readonly log: Logger;
}

/** Confines this process. Make it first, open what the device needs, and then `apply` it. */
export class Confinement {
  private readonly inherited: InheritedDescriptors;
  private readonly warden: WardenLine;
  private denials: DenialFeed | undefined;
  private lastDenial: string | undefined;
  private limitsPaths = false;

  /** A spawned device has its warden from its parent. Any other starts its own. */
  constructor(parent?: { readonly wardenFd: number; readonly fds: readonly number[] }) {
    this.inherited = new InheritedDescriptors(parent ? [parent.wardenFd, ...parent.fds] : []);
    const own = parent ? undefined : new Warden();
    if (own) process.once('exit', () => own.finishNow());
    this.warden = own?.line ?? new WardenLine(parent!.wardenFd);
  }

  /** For good. A mechanism that the kernel lacks is left out. After an error, exit. */
  apply(plan: ConfinementPlan, { seccomp = true, landlock = true }: ConfinementSettings): void {
    const { access, log } = plan;
    const unknown = access.syscalls?.find((call) => syscallNumber(call) < 0);
    if (unknown !== undefined) log.info(`this architecture has no system call named ${unknown}`);
    const open = openDescriptors();
    this.inherited.settle(open, access.fds ?? []);
    this.instructWarden(plan, open);
    const version = landlock ? landlockVersion() : 0;
    const writesFolder = access.write?.some(isFolder) ?? false;
    const filters = seccomp !== false && hasSeccomp();
    const rings = [...open.keys()].filter((fd) => open.get(fd) === 'anon_inode:[io_uring]');
    const ringFds = rings.filter(isRestrictedRing);
    const retired = filters && seccomp === true ? rings.filter((fd) => !ringFds.includes(fd)) : [];
    if (retired.length > 0) refusePolledRings();
    retired.forEach(retireRing);
    {
      using ruleset = version > 0 ? pathRules(version, access) : undefined;
      restrictThreads(ruleset);
      this.limitsPaths = ruleset !== undefined;
    }
    if (!filters) return;
    this.reportDenials(log);
    const rules = syscallPolicy(access, { ringFds, writesFolder });
    const allowed = rules.filter(({ verdict }) => verdict === Verdict.Allow);
    if (seccomp === 'log') installFilter(allowed, Verdict.Log);
    else installFilter(rules, Verdict.Trap);
    // Only now: another thread may have been using its ring all along.
    retired.forEach(revokeDescriptor);
  }

  /** An error's message, and if confinement may be its cause, what to do about that. */
  readonly explain = (error: unknown): string => {
    const message = messageOf(error);
    this.denials?.catchUp();
    const call = /EPERM|not permitted|fetch failed/.test(message) ? this.lastDenial : undefined;
    const hint = (this.limitsPaths ? explainPath(error) : undefined) ?? call;
    return hint === undefined ? message : `${message} (${hint})`;
  };

  /** Opens a file that the process at the other end of one of these connections can write. */
  readonly openClientFile = (path: string, connections: readonly number[]): number => {
    for (const connection of connections) {
      const result = this.warden.ask('open', path, connection);
      if (result !== -errno.EPERM) return check(result, 'open');
    }
    const remedy = 'keep it open for reading and writing, or mapped, or pass its descriptor';
    throw new BelltrapError('EACCES', `the device may open only its client's files: ${remedy}`);
  };

  private instructWarden(plan: ConfinementPlan, open: Map<number, string>): void {
    const { warden } = this;
    const { connect = [], tcp = [] } = plan.access;
    for (const [fd, name] of open) {
      const path = name.startsWith('socket:') ? boundPath(fd) : undefined;
      if (path === undefined) continue;
      if (!plan.keptPaths.includes(path)) warden.addRule('socketFile', path);
      // A datagram can be addressed to any socket, in a way that the filter cannot see.
      if (isDatagram(fd)) shutDownWriting(fd);
    }
    for (const path of ownFiles.paths) warden.addRule('ownFile', path);
    for (const path of connect) warden.addRule('unix', path);
    if (tcp.length > 0) {
      for (const port of tcp === 'any' ? ['*'] : [...tcp, DNS_PORT])
        warden.addRule('tcp', `${port}`);
      // For the same reason there is no UDP, so names are looked up over TCP.
      process.env.RES_OPTIONS = 'use-vc';
    }
    if (plan.clientSocket !== undefined) warden.addRule('clients', plan.clientSocket);
    warden.seal();
    ownFiles.remove = (path) => void warden.ask('remove', path);
  }

  private reportDenials(log: Logger): void {
    const seen = new Set<string>();
    this.denials = new DenialFeed((denial) => {
      // The C library tries the name cache's socket before each look-up.
      if (String(denial.target).endsWith('/nscd/socket')) return;
      const message = (this.lastDenial = explainCall(denial));
      if (seen.has(message) || seen.size >= MAX_WARNINGS) return;
      seen.add(message);
      log.warn(message);
    });
  }
}

function isFolder(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

function pathRules(version: number, access: DeviceAccess): LandlockRuleset {
  const ruleset = new LandlockRuleset(version);
  const network = access.tcp?.length ? [...NETWORK_FILES, ...SYSTEM_FOLDERS] : [];
  const own = [packagePath('dist'), packagePath('package.json')];
  // From version 22, Node reads these in another thread, which may not have got there yet.
  const certificates = process.env.NODE_EXTRA_CA_CERTS ? [process.env.NODE_EXTRA_CA_CERTS] : [];
  for (const path of [...own, ...RUNTIME_FILES, ...certificates, ...network])
    ruleset.allow(path, 'read');
  ruleset.allow('/dev/null', 'write');
  for (const kind of ['read', 'write'] as const) {
    const missing = access[kind]?.find((path) => !ruleset.allow(path, kind));
    if (missing === undefined) continue;
    const message = `access.${kind} names ${missing}, which is not there: make it, or name its folder`;
    throw new DeviceError('BAD_DEFINITION', message);
  }
  return ruleset;
}

/** A ring with a kernel thread that polls it takes work with no system call at all. */
function refusePolledRings(): void {
  if (!readThreadFiles('self', 'comm').some((name) => name.startsWith('iou-sqp'))) return;
  const message = 'cannot confine a process in which libuv polls io_uring: unset UV_USE_IO_URING';
  throw new BelltrapError('CANNOT_CONFINE', message);
}
