import { PciPorts } from '../../src/vmm/arch/x86/pci-ports.js';
import { IoManager } from '../../src/vmm/bus/io-manager.js';
import { PciBus } from '../../src/vmm/pci/pci-bus.js';
import { VirtioPci } from '../../src/vmm/virtio/virtio-pci.js';
import type { OpenTarget } from '../target.js';
import { BASE, littleEndian, type Step, transportTarget } from './transport-rig.js';

const [ADDRESS_PORT, DATA_PORT, SLOT] = [0xcf8, 0xcfc, 3];

// Status, features, one queue and status again, by the offsets of virtio 1.2, 4.1.4.3.
// prettier-ignore
const BRING_UP: Step[] = [
  [20, 1, 3], [8, 4, 1], [12, 4, 1], [20, 1, 11], [24, 2, 8], [26, 2, 1], [32, 4, 0x1000],
  [40, 4, 0x2000], [48, 4, 0x3000], [28, 2, 1], [20, 1, 15],
];

export const open: OpenTarget = () =>
  transportTarget(BRING_UP, (slot, host) => {
    const [device, bus, { pio }] = [new VirtioPci(slot, host), new PciBus(), new IoManager()];
    bus.plug(SLOT, device);
    pio.register({ base: ADDRESS_PORT, size: 8 }, new PciPorts(bus, () => undefined));
    return {
      transport: device,
      places: [
        (random) => [host.mmio, BASE + random.below(64)],
        // Each structure of the BAR starts on a page.
        (random) => [
          host.mmio,
          BASE +
            0x1000 * random.below(17) +
            (random.oneIn(4) ? random.below(0x1000) : random.below(64)),
        ],
        (random) => [pio, ADDRESS_PORT + random.below(8)],
        (random) => {
          void pio.write(
            ADDRESS_PORT,
            littleEndian(0x8000_0000 | (SLOT << 11) | (4 * random.below(64)), 4),
          );
          return [pio, DATA_PORT + random.below(4)];
        },
      ],
    };
  });
