import { BelltrapError } from '../base/errors.js';

/** `BAD_RANGE`: an access outside guest memory. `BAD_REGION`: a region that cannot be added. */
export class MemoryError extends BelltrapError<'BAD_RANGE' | 'BAD_REGION'> {}
