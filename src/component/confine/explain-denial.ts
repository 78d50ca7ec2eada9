// What was denied, and how a definition declares it.
import { codeOf } from '../../base/errors.js';
import { hex } from '../../base/size.js';
import type { Denial } from '../../sys/confine/denials.js';
import { changesAttributes } from './syscall-policy.js';

const AF_UNIX = 1;
const STARTS_PROGRAM = /^(clone|v?fork|execve(at)?)$/;
const REACHES_PROCESS = /kill|sigqueue|^(pidfd|ptrace|process_)/;
const READS = /^(open|opendir|scandir|watch)$/;

const declare = (what: string, access: string): string =>
  `confinement denied ${what}: declare access: { ${access} }`;
const openFirst = (what: string): string =>
  `confinement denied ${what}: do that before the definition returns`;

export function explainCall({ call, first, second, target }: Denial): string {
  if (call === 'connect' && typeof target === 'string')
    return declare(`connecting to ${target}`, `connect: ['${target}']`);
  if (call === 'connect') return declare(`connecting to port ${target}`, `tcp: [${target}]`);
  if (call === 'socket' && first === AF_UNIX) return declare('a Unix socket', 'connect: [PATH]');
  if (call === 'socket') return declare('a network socket', 'tcp: [PORT]');
  if (call === 'bind' || call === 'listen') return openFirst('listening on a socket');
  if (call === 'ioctl') return declare(`ioctl ${hex(second)}`, `ioctls: [${hex(second)}]`);
  if (STARTS_PROGRAM.test(call)) return openFirst('starting a program');
  if (REACHES_PROCESS.test(call))
    return `confinement denied ${call}, which reaches another process`;
  if (changesAttributes(call)) return declare(call, 'write: [FOLDER]');
  return declare(`the system call ${call}`, `syscalls: ['${call}']`);
}

/** For an error, or its cause, that says that a path was refused. Landlock reports no more. */
export function explainPath(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  const { path, syscall = '' } = error as NodeJS.ErrnoException;
  if (codeOf(error) !== 'EACCES' || path === undefined) return explainPath(error.cause);
  const write = `write: ['${path}']`;
  const access = READS.test(syscall) ? `read: ['${path}'] } or { ${write}` : 'write: [its folder]';
  return declare(path, access);
}
