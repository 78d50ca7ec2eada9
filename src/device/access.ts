/**
 * What a device needs once it is confined. Whatever it opened before that stays open, so most
 * devices declare nothing.
 */
export interface DeviceAccess {
  /** Files, and folders with all that is under them, to open for reading. */
  readonly read?: readonly string[];
  /** The same, to read, write, make, rename and remove. */
  readonly write?: readonly string[];
  /** Unix sockets to connect to, spelled as in the call. A last `*` is any rest of the name. */
  readonly connect?: readonly string[];
  /** TCP ports to connect to, on any host. Looking up names and checking certificates come too. */
  readonly tcp?: readonly number[] | 'any';
  /** Request numbers for `ioctl`, besides those of terminals. */
  readonly ioctls?: readonly number[];
  /** More system calls, by name, with any arguments. */
  readonly syscalls?: readonly string[];
  /** Descriptors that the process inherited and goes on using. The others are closed. */
  readonly fds?: readonly number[];
}
