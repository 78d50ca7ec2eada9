import type { Register } from '../bus/register-block.js';
import type { VirtioDevice } from './virtio-device.js';
import { DeviceStatus, type QueueRegisters } from './virtio-state.js';

type Selector = 'deviceFeatureSelect' | 'driverFeatureSelect' | 'queueSelect';

/** The registers that mean the same on both transports, which only lay them out differently. */
export function commonRegisters(device: VirtioDevice): Record<string, Register> {
  const selected = (): QueueRegisters | undefined => device.state.queues[device.state.queueSelect];
  const running = (): boolean => (device.state.status & DeviceStatus.DriverOk) !== 0;
  const selector = (name: Selector): Register => ({
    get: () => device.state[name],
    set: (value) => void (device.state[name] = value),
  });
  const queueSetting = (name: Exclude<keyof QueueRegisters, 'ready'>): Register => ({
    get: () => selected()?.[name] ?? 0,
    set(value) {
      const queue = selected();
      if (queue && !queue.ready && !running()) queue[name] = value;
    },
  });
  return {
    deviceFeatureSelect: selector('deviceFeatureSelect'),
    driverFeatureSelect: selector('driverFeatureSelect'),
    queueSelect: selector('queueSelect'),
    deviceFeatures: {
      get() {
        const word = device.state.deviceFeatureSelect;
        if (word > 1) return 0;
        return Number(BigInt.asUintN(32, device.description.features >> BigInt(32 * word)));
      },
    },
    driverFeatures: {
      get: () => device.state.driverFeatures[device.state.driverFeatureSelect] ?? 0,
      set(value) {
        const { driverFeatures, driverFeatureSelect: word, status } = device.state;
        if (word <= 1 && !(status & DeviceStatus.FeaturesOk)) driverFeatures[word] = value;
      },
    },
    status: { get: () => device.status, set: (value) => device.setStatus(value) },
    configGeneration: { get: () => device.state.configGeneration },
    queueSize: queueSetting('size'),
    queueReady: {
      get: () => Number(selected()?.ready ?? false),
      set(value) {
        const queue = selected();
        if (queue && (value === 0 || !running())) queue.ready = value !== 0;
      },
    },
    descriptorLow: queueSetting('descriptorLow'),
    descriptorHigh: queueSetting('descriptorHigh'),
    availableLow: queueSetting('availableLow'),
    availableHigh: queueSetting('availableHigh'),
    usedLow: queueSetting('usedLow'),
    usedHigh: queueSetting('usedHigh'),
  };
}
