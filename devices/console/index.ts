import { ConfigSpace, defineDevice, DeviceType, field, openCharEnd, option } from 'belltrap';
import { struct, type WindowSize } from 'belltrap';
import { Port } from './port.js';
import { followWindow, parseWindowSize } from './window.js';

// virtio 1.2, 5.3.3 and 5.3.4
const Feature = { Size: 1n << 0n, EmergencyWrite: 1n << 2n };
const Config = struct({
  columns: field.u16,
  rows: field.u16,
  maxPorts: field.u32,
  emergencyWrite: field.u32,
});

/** A console with one port. */
export default defineDevice(
  {
    description: 'a console, joined to a terminal, a file or a socket',
    example: '--mode socket --socket console.sock',
    options: {
      mode: option.choice(['tty', 'pty', 'file', 'socket', 'null'], {
        description: "where the host's end is",
        default: 'tty',
      }),
      file: option.path({ description: 'the file for output, in mode file', optional: true }),
      socket: option.path({ description: 'where to listen, in mode socket', optional: true }),
      input: option.flag({ description: 'read standard input, in mode tty', default: true }),
    },
  },
  (options, { keep, checkpoint }) => {
    const end = openCharEnd({ ...options, keep });
    // The file is emptied once in the device's life, however many processes serve it.
    let started = false;
    const start = (append = false): Promise<void> => {
      end.start({ append: append || started });
      started = true;
      return checkpoint();
    };
    const onWrite = (): void => {
      void start();
      port.write(Uint8Array.of(config.values.emergencyWrite));
    };
    const config = new ConfigSpace(
      Config,
      { maxPorts: 1 },
      { writable: ['emergencyWrite'], onWrite },
    );
    const resize = (size: WindowSize): void => config.update(size);
    const follow = followWindow(end, resize);
    // Nothing signals that a pty has been resized, so each key press prompts a look as well.
    const port = new Port(end, follow);
    follow();
    process.on('SIGWINCH', follow);

    return {
      type: DeviceType.Console,
      queues: ['receive', { name: 'transmit', holdsChains: true }],
      features: Feature.Size | Feature.EmergencyWrite,
      config,
      counters: port.counters,
      info: end.pty === undefined ? undefined : { pty: end.pty },
      commands: { resize: (argument) => resize(parseWindowSize(argument)) },
      state: {
        save: () => ({ started }),
        restore: (saved) =>
          void (started = (Object(saved) as { started?: unknown }).started === true),
      },
      handover: { release: () => end.release(), acquire: () => undefined },
      async run(device) {
        await start(device.cause === 'recovery');
        // Linux reads the size only when told that it has changed.
        if (device.hasFeature(Feature.Size) && config.values.rows > 0) device.notify.signalConfig();
        await Promise.all([port.receive(device), port.transmit(device)]);
      },
      async close() {
        process.off('SIGWINCH', follow);
        await end[Symbol.asyncDispose]();
      },
    };
  },
);
