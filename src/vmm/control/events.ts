import { type Observable, Subject } from 'rxjs';

/** Something that happened, in the shape of Cloud Hypervisor's event monitor. */
export interface VmmEvent {
  /** Since the control loop was made. */
  readonly timestamp: { readonly secs: number; readonly nanos: number };
  readonly source: string;
  readonly event: string;
  readonly properties: Readonly<Record<string, string>> | null;
}

const NANOS = 1_000_000_000n;

/** Stamps events, and hands them to every listener. */
export class EventHub {
  private readonly subject = new Subject<VmmEvent>();
  private readonly start = process.hrtime.bigint();
  readonly events: Observable<VmmEvent> = this.subject.asObservable();

  report(source: string, event: string, properties?: Record<string, string>): void {
    const elapsed = process.hrtime.bigint() - this.start;
    const timestamp = { secs: Number(elapsed / NANOS), nanos: Number(elapsed % NANOS) };
    this.subject.next({ timestamp, source, event, properties: properties ?? null });
  }

  close(): void {
    this.subject.complete();
  }
}

/** The events after which there is a guest, where there was none. */
export const STARTS = ['booted', 'restored', 'migration-receive-finished'];
/** The events that end `vm.send-migration`. */
export const MIGRATION_ENDS = ['migration-finished', 'migration-failed'];

/** Waits, until disposed, for one of `names`. Gives nothing if the monitor ends first. */
export function nextEvent(
  events: Observable<VmmEvent>,
  names: readonly string[],
): Disposable & { readonly event: Promise<VmmEvent | undefined> } {
  let settle!: (event?: VmmEvent) => void;
  const event = new Promise<VmmEvent | undefined>((resolve) => (settle = resolve));
  const subscription = events.subscribe({
    next(each) {
      if (names.includes(each.event)) settle(each);
    },
    complete: settle,
  });
  return { event, [Symbol.dispose]: () => subscription.unsubscribe() };
}
