import { ConfigSpace, defineDevice, DeviceType, option } from 'belltrap';
import { PageReleaser } from './page-releaser.js';
import { Config, Feature, MAX_SIZE, PAGE_SIZE } from './protocol.js';
import { GuestStatistics } from './statistics.js';

const options = {
  size: option.size({ description: 'memory to take from the guest', max: MAX_SIZE, default: 0 }),
  deflateOnOom: option.flag({ description: 'let a guest that runs out take memory back' }),
  freePageReporting: option.flag({ description: "give the guest's free pages to the host" }),
  statsInterval: option.integer({
    description: "seconds between the guest's statistics; 0 for none unless asked",
    max: 86_400,
    default: 10,
  }),
};

/** From a command's argument, or from saved state. */
function pagesIn(value: unknown): number {
  const { size } = Object(value) as { size?: unknown };
  return Math.floor(options.size.parse(size) / PAGE_SIZE);
}

export default defineDevice(
  { description: 'A memory balloon', options, example: '--size 256M --free-page-reporting' },
  ({ size, deflateOnOom, freePageReporting, statsInterval }, { checkpoint }) => {
    const releaser = new PageReleaser();
    const statistics = new GuestStatistics(statsInterval * 1000);
    const config = new ConfigSpace(
      Config,
      { wantedPages: pagesIn({ size }) },
      { writable: ['actualPages', 'poison'] },
    );
    const wantedBytes = (): number => config.values.wantedPages * PAGE_SIZE;

    return {
      type: DeviceType.Balloon,
      features:
        Feature.Statistics |
        (deflateOnOom ? Feature.DeflateOnOom : 0n) |
        (freePageReporting ? Feature.PageReporting | Feature.PagePoison : 0n),
      queues: ['inflate', 'deflate', 'statistics', ...(freePageReporting ? ['reporting'] : [])],
      config,
      counters: () => ({
        wanted_bytes: wantedBytes(),
        actual_bytes: config.values.actualPages * PAGE_SIZE,
        ...releaser.counters,
        ...statistics.latest,
      }),
      async run(device) {
        const { memory, signal } = device;
        const inTurn = { concurrency: 1 };
        const work = [
          device.takeStream('inflate').forEach((desc) => releaser.inflate(desc, memory), inTurn),
          device.takeStream('deflate').forEach((desc) => releaser.deflate(desc)),
        ];
        // Drivers number only the queues whose features they accepted.
        if (device.hasFeature(Feature.Statistics)) {
          work.push(statistics.serve(device.takeStream(work.length), signal));
        }
        if (device.hasFeature(Feature.PageReporting)) {
          const reports = device.takeStream(work.length);
          // A freed page reads as zeros, which would spoil any other poison.
          const poisoned = (): boolean =>
            device.hasFeature(Feature.PagePoison) && config.values.poison !== 0;
          work.push(
            reports.forEach(
              (desc) => (poisoned() ? undefined : releaser.report(desc, memory)),
              inTurn,
            ),
          );
        }
        await Promise.all(work);
      },
      reset: () => void (statistics.latest = {}),
      state: {
        save: () => ({ size: wantedBytes() }),
        restore: (saved) => config.update({ wantedPages: pagesIn(saved) }),
      },
      commands: {
        async resize(argument) {
          config.update({ wantedPages: pagesIn(argument) });
          await checkpoint();
        },
        statistics: () => statistics.refresh(),
      },
    };
  },
);
