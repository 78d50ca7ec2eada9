export { needs, which } from '../needs.js';
export { FAST_BOOT, labFolder, linuxGuest } from './guest.js';
export { debianKernel } from './kernel.js';
export { runInLab, startLab } from './lab.js';
export { bootQemu, startQemu } from './qemu.js';
