import type { LinkEvent } from '../../transport/device-link.js';
import type { GrpcLink } from '../../transport/grpc/grpc-link.js';
import type { DeviceProcess } from '../device-process.js';

/** A device may be silent this long, or for ten of its start-ups on a host that is that slow. */
const DEFAULT_HANG_MS = 5000;
const CHECKS = 5;

/** One process of a supervised device. If it stops answering, it is killed. */
export class Incarnation implements AsyncDisposable {
  readonly startedAt = performance.now();
  /** How long it may be silent. */
  readonly hangMs: number;
  /** Resolves when the process has gone, to why. */
  readonly ended: Promise<string>;
  /** It has ended, or has been killed and will. */
  lost = false;
  /** The first that it reported, which may be before anyone else listens. */
  fault: LinkEvent | undefined;
  private verdict: string | undefined;
  private asking: Promise<boolean> | undefined;
  private silences = 0;
  private readonly watchdog: NodeJS.Timeout;

  constructor(
    private readonly child: DeviceProcess,
    readonly link: GrpcLink,
    timing: { readonly startUpMs: number; readonly hangMs: number | undefined },
  ) {
    this.hangMs = timing.hangMs ?? Math.max(DEFAULT_HANG_MS, 10 * timing.startUpMs);
    // Counting checks, not time, keeps a stall of our own from being blamed on the device.
    this.watchdog = setInterval(() => this.check(), this.hangMs / CHECKS).unref();
    link.onEvent((event) => {
      if (event.type === 'fault') this.fault ??= event;
    });
    this.ended = child.exited.then((how) => {
      this.lost = true;
      clearInterval(this.watchdog);
      return this.verdict ?? how;
    });
  }

  /** Whether it answers. If not, it has ended by the time that this resolves. */
  answers(): Promise<boolean> {
    return (this.asking ??= this.ask());
  }

  /** `why` completes "the process …". */
  kill(why?: string): void {
    if (!this.lost) this.verdict = why;
    this.lost = true;
    this.child.kill('SIGKILL');
  }

  /** Stops it from doing anything more, at less cost than its exit. */
  freeze(): void {
    this.child.kill('SIGSTOP');
  }

  /** An orderly stop, if it still answers. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.lost) await this.answers();
    clearInterval(this.watchdog);
    await this.link[Symbol.asyncDispose]();
  }

  private async ask(): Promise<boolean> {
    try {
      await this.link.readConfig(0, 0);
      this.silences = 0;
      this.asking = undefined;
      if (!this.lost) return true;
    } catch {
      // One that is stopping by itself gets to flush, until the watchdog loses patience.
    }
    await this.ended;
    return false;
  }

  private check(): void {
    if (this.asking && ++this.silences >= CHECKS) this.kill('stopped answering');
    else void this.answers();
  }
}
