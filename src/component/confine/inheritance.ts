// What a device process is born with and does not need: variables and descriptors.
import { revokeDescriptor } from '../../sys/confine/descriptors.js';
import { openDescriptors } from '../../sys/proc.js';
import { eraseVariable } from '../../sys/confine/threads.js';

/** Variables that hold no secret, and that Node or a helper program may need. */
const HARMLESS =
  /^(PATH|HOME|TMPDIR|TZ|LANG|LC_\w+|TERM|NO_COLOR|LD_LIBRARY_PATH|UV_THREADPOOL_SIZE|SSL_CERT_(FILE|DIR)|NODE_EXTRA_CA_CERTS)$/;

/** The environment for a new device process. */
export function harmlessEnvironment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => HARMLESS.test(name)));
}

/** Erases from this process all variables but the harmless and the `declared`. */
export function scrubEnvironment(declared: readonly string[]): void {
  for (const name of Object.keys(process.env)) {
    if (!HARMLESS.test(name) && !declared.includes(name)) eraseVariable(name);
  }
}

/** The descriptors that this process inherited. Make it before anything is opened. */
export class InheritedDescriptors {
  private readonly files = openDescriptors();

  /** `ours` were passed on purpose. */
  constructor(ours: readonly number[]) {
    const names = [...this.files.values()];
    // Node's own are event queues, pipes of which it has both ends, and its copies of the terminal.
    const isNodes = (name: string): boolean =>
      /^(anon_inode:\[(eventpoll|eventfd|io_uring)|\/dev\/(null$|pts\/|tty))/.test(name) ||
      (name.startsWith('pipe:') && names.indexOf(name) !== names.lastIndexOf(name));
    for (const [fd, name] of this.files) {
      if (ours.includes(fd) || isNodes(name)) this.files.delete(fd);
    }
  }

  /** Revokes all but the `declared`, and takes them all out of `open`. */
  settle(open: Map<number, string>, declared: readonly number[]): void {
    for (const [fd, name] of this.files) {
      if (open.get(fd) !== name) continue;
      if (!declared.includes(fd)) revokeDescriptor(fd);
      open.delete(fd);
    }
  }
}
