// Persistent memory (virtio 1.2, section 5.19). The monitor maps the file, so only flushes come here.
import {
  BelltrapError,
  ConfigSpace,
  defineDevice,
  type DescChain,
  DeviceType,
  field,
  HostFile,
  option,
  ReadableChain,
  struct,
  UsageError,
  WritableChain,
} from 'belltrap';

const Config = struct({ start: field.u53, size: field.u53 });
const Request = struct({ type: field.u32 });
const Response = struct({ result: field.i32 });
const FLUSH = 0;
const [SUCCESS, FAILURE] = [0, -1];

const options = {
  file: option.path({
    description: 'the file that is mapped; none for throwaway memory',
    optional: true,
  }),
  address: option.size({ description: "where it is mapped in the guest's memory" }),
  size: option.size({ description: 'how much of it is mapped', min: 1 }),
  discardWrites: option.flag({ description: 'the mapping is private, and the file is only read' }),
};

function lock(file: HostFile | undefined, path = ''): void {
  if (!file || file.tryLock(file.readOnly ? 'shared' : 'exclusive')) return;
  const remedy = 'stop the process that has it, or discard writes in both';
  throw new BelltrapError('IMAGE_IN_USE', `${path} is in use: ${remedy}`);
}

export default defineDevice(
  { description: 'Persistent memory', options, example: '--file pmem.img --address 4G --size 1G' },
  async ({ file: path, address, size, discardWrites }, { log, standby }) => {
    const file = path === undefined ? undefined : HostFile.open(path, { readOnly: discardWrites });
    try {
      if (file && file.size() < size)
        throw new UsageError(`${path!} is shorter than ${size} bytes`);
      if (!standby) lock(file, path);
    } catch (error) {
      await file?.close();
      throw error;
    }
    const counters = { flush_ops: 0, io_errors: 0, invalid_requests: 0 };
    // This also writes out the pages that were changed through another process's mapping.
    const flush = async (): Promise<void> => (discardWrites ? undefined : file?.sync());

    async function answer(request: ReadableChain): Promise<number> {
      if (request.remainingBytes < Request.size || request.readValue(Request).type !== FLUSH) {
        counters.invalid_requests++;
        return FAILURE;
      }
      counters.flush_ops++;
      try {
        await flush();
        return SUCCESS;
      } catch (error) {
        counters.io_errors++;
        log.warnOnce('flush', `a flush failed: ${(error as Error).message}`);
        return FAILURE;
      }
    }

    async function serve(desc: DescChain): Promise<void> {
      const result = await answer(ReadableChain.from(desc));
      WritableChain.fromIgnoringReadable(desc).writeValue(Response, { result });
    }

    return {
      type: DeviceType.Pmem,
      queues: ['request'],
      config: new ConfigSpace(Config, { start: address, size }),
      counters,
      trace: ({ readable, writable }) => ({
        what: readable.read(Request).type === FLUSH ? 'flush' : 'unknown request',
        result: writable.read(Response).result === SUCCESS ? 'ok' : 'failed',
      }),
      run: (device) => device.takeStream('request').forEach(serve, { concurrency: 8 }),
      state: {
        save: () => ({ address, size }),
        restore(state) {
          const saved = Object(state) as Record<string, unknown>;
          if (saved.address === address && saved.size === size) return;
          throw new Error(`it had ${String(saved.size)} bytes at ${String(saved.address)}`);
        },
      },
      handover: {
        acquire: () => lock(file, path),
        async release(durable) {
          if (durable) await flush();
          file?.tryLock('none');
        },
      },
      close: () => flush().finally(() => file?.close()),
    };
  },
);
