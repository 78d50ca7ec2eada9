import { VirtioMmio } from '../../src/vmm/virtio/virtio-mmio.js';
import type { OpenTarget } from '../target.js';
import { BASE, type Step, transportTarget } from './transport-rig.js';

// Status, features, one queue, status again and a bell, by the offsets of virtio 1.2, 4.2.2.
// prettier-ignore
const BRING_UP: Step[] = [
  [0x70, 4, 3], [0x24, 4, 1], [0x20, 4, 1], [0x70, 4, 11], [0x38, 4, 8], [0x80, 4, 0x1000],
  [0x90, 4, 0x2000], [0xa0, 4, 0x3000], [0x44, 4, 1], [0x70, 4, 15], [0x50, 4, 0],
];

export const open: OpenTarget = () =>
  transportTarget(BRING_UP, (slot, host) => ({
    transport: new VirtioMmio(slot, host),
    places: [
      (random) => [host.mmio, BASE + random.pick(BRING_UP)[0]],
      (random) => [host.mmio, BASE + random.below(0x110)],
      (random) => [host.mmio, BASE + (random.nasty() % 0x1010)],
    ],
  }));
