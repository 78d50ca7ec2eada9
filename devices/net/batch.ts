// What one batch moves at most, before the guest is shown it and other queues get a turn.
export const BATCH_FRAMES = 32;
export const BATCH_BYTES = 2 ** 16;
