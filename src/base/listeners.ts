/** The listeners for one kind of event, where an observable would be too heavy to load. */
export class Listeners<Event> {
  private readonly listeners = new Set<{ call: (event: Event) => void }>();

  add(call: (event: Event) => void): Disposable {
    const entry = { call };
    this.listeners.add(entry);
    return { [Symbol.dispose]: () => void this.listeners.delete(entry) };
  }

  emit(event: Event): void {
    for (const { call } of [...this.listeners]) call(event);
  }
}
