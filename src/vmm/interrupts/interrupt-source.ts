import { isDeepStrictEqual } from 'node:util';
import type { EventFd } from '../../sys/event-fd.js';
import { disposable } from '../cleanup.js';
import type { EdgeInterrupt, InterruptController, InterruptRoute } from './interrupt.js';

/** How an `InterruptSource` is set. */
export interface InterruptSettings {
  /** While this is false, triggers are dropped. */
  readonly enabled: boolean;
  /** While this is true, one trigger is kept pending. */
  readonly masked: boolean;
  readonly route: InterruptRoute | undefined;
}

/** The controller's side of one edge-triggered interrupt. It starts disabled, with no route. */
export class InterruptSource implements EdgeInterrupt {
  /** Whether a trigger waits for the mask to be lifted. */
  pending = false;
  private settings: InterruptSettings = { enabled: false, masked: false, route: undefined };
  private readonly attached = new Map<EventFd, Disposable>();

  constructor(private readonly controller: InterruptController) {}

  /** A plain line, enabled. */
  static line(controller: InterruptController, line: number): InterruptSource {
    const source = new InterruptSource(controller);
    source.configure({ enabled: true, route: { line } });
    return source;
  }

  /** Changes some settings at once, and delivers what is pending if they now allow it. */
  configure(changes: Partial<InterruptSettings>): void {
    const before = this.liveRoute;
    this.settings = { ...this.settings, ...changes };
    if (isDeepStrictEqual(before, this.liveRoute)) return;
    for (const [event, connection] of this.attached) {
      connection[Symbol.dispose]();
      this.attached.set(event, this.connect(event));
    }
    if (this.pending && this.liveRoute) this.trigger();
  }

  trigger(): void {
    if (!this.settings.enabled) return;
    const route = this.liveRoute;
    this.pending = route === undefined;
    if (route === undefined) return;
    if ('line' in route) {
      this.controller.setLine(route.line, true);
      this.controller.setLine(route.line, false);
    } else {
      this.controller.sendMessage(route);
    }
  }

  /**
   * Makes each signal of `event` a trigger. While the source can deliver, that goes by irqfd and
   * never reaches this process.
   */
  attach(event: EventFd): Disposable {
    this.attached.set(event, this.connect(event));
    return disposable(() => {
      this.attached.get(event)?.[Symbol.dispose]();
      this.attached.delete(event);
    });
  }

  private get liveRoute(): InterruptRoute | undefined {
    const { enabled, masked, route } = this.settings;
    return enabled && !masked ? route : undefined;
  }

  private connect(event: EventFd): Disposable {
    const route = this.liveRoute;
    return (route && this.controller.bind(event.fd, route)) ?? event.listen(() => this.trigger());
  }
}

/** Sources that belong to one device, such as its MSI-X vectors. */
export class InterruptGroup {
  readonly sources: readonly InterruptSource[];

  constructor(controller: InterruptController, count: number) {
    this.sources = Array.from({ length: count }, () => new InterruptSource(controller));
  }

  /** Applies the same change to every source. */
  configure(changes: Partial<InterruptSettings>): void {
    for (const source of this.sources) source.configure(changes);
  }
}
