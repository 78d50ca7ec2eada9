const buffers: (Uint8Array | undefined)[] = [];

/** A buffer of `size` bytes to pass a layout through. It is shared: use it before calling again. */
export function scratch(size: number): Uint8Array {
  return size > 1024 ? new Uint8Array(size) : (buffers[size] ??= new Uint8Array(size));
}
