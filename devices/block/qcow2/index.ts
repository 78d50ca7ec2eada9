// Loaded only for a disk that needs it.
export { ImageFile } from './image-file.js';
export { emptyOverlayBytes, overlayStorage } from './overlay.js';
export { qcow2Storage } from './qcow2-storage.js';
