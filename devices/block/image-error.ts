import { BelltrapError } from 'belltrap';

/** An image that cannot be served. Nothing in it has been changed. */
export class ImageError extends BelltrapError<'IMAGE_IN_USE' | 'BAD_IMAGE'> {}
