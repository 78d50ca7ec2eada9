/** A map that forgets its oldest entry when it is full. A hit costs no bookkeeping. */
export class BoundedCache<Value> extends Map<number, Value> {
  constructor(private readonly capacity: number) {
    super();
  }

  override set(key: number, value: Value): this {
    if (this.size >= this.capacity) this.delete(this.keys().next().value!);
    return super.set(key, value);
  }
}
