import { ChainError, type DescChain, type DeviceContext } from 'belltrap';
import { errno, errnoOf } from '../fs-error.js';
import { attributeOperations } from './attribute-operations.js';
import { fileOperations } from './file-operations.js';
import { folderOperations } from './folder-operations.js';
import { mountOperations } from './mount-operations.js';
import { nameOperations } from './name-operations.js';
import type { Operation, Operations } from './operation.js';
import { PathLock } from './path-lock.js';
import { Request } from './request.js';
import type { Session } from './session.js';
import { xattrOperations } from './xattr-operations.js';

/** Hands each FUSE request to its operation, and turns what goes wrong into an errno. */
export class FuseServer {
  /** How many requests have been taken. */
  taken = 0;
  private readonly operations: Operations;
  private readonly lock = new PathLock();

  constructor(
    private readonly session: Session,
    private readonly log: DeviceContext['log'] | undefined,
  ) {
    const { xattrs } = session.fs;
    this.operations = {
      ...mountOperations,
      ...nameOperations,
      ...attributeOperations,
      ...fileOperations,
      ...folderOperations,
      ...(xattrs && xattrOperations(xattrs)),
    };
  }

  /** It needs no INIT first: after a kill, the guest's mount goes on with a new process. */
  readonly serve = (chain: DescChain): void | Promise<void> => {
    this.taken++;
    const request = new Request(chain);
    try {
      const outcome = this.dispatch(request);
      if (outcome instanceof Promise) {
        return outcome.then(
          (late) => this.finish(request, late),
          (error: unknown) => this.fail(request, error),
        );
      }
      this.finish(request, outcome);
    } catch (error) {
      this.fail(request, error);
    }
  };

  private dispatch(request: Request): unknown {
    const operation: Operation | undefined = this.operations[request.header.opcode];
    // Linux then does without: it keeps locks to itself, copies by reading, and sends no FLUSH.
    if (operation === undefined) return errno.ENOSYS;
    if (!request.fits(operation.room)) return errno.EINVAL;
    const { lock } = operation;
    if (lock === undefined) return operation.run(request, this.session);
    return this.lock.run<unknown>(lock === 'exclusive', () => operation.run(request, this.session));
  }

  private finish(request: Request, outcome: unknown): void {
    if (typeof outcome === 'number') this.session.counters.refused_requests++;
    request.finish(typeof outcome === 'number' ? outcome : 0);
  }

  private fail(request: Request, error: unknown): void {
    if (error instanceof ChainError) throw error;
    const code = errnoOf(error);
    if (code !== undefined) {
      this.finish(request, code);
      return;
    }
    const { opcode } = request.header;
    this.session.counters.failed_requests++;
    this.log?.warnOnce(`opcode ${opcode}`, `FUSE request ${opcode} failed: ${String(error)}`);
    request.finish(errno.EIO);
  }
}
