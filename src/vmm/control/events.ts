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
