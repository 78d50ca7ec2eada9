// A read-only disk that is fetched piece by piece, by HTTP range requests, as the guest reads it.
//
//   host:  belltrap run … --component module=examples/http-disk.ts,url=http://localhost:8000/disk.img
//   guest: mount -o ro /dev/vda /mnt
import { copyToRanges, defineDevice, option, sliceRanges, totalLength } from 'belltrap';
import { blockDevice } from 'belltrap/devices/block';

const PIECE = 256 * 1024;
const CACHED_PIECES = 256;

const options = { url: option.text({ description: 'where the image is' }) };

export default defineDevice({ options }, async ({ url }, { log }) => {
  const { ok, headers } = await fetch(url, { method: 'HEAD' });
  const size = Number(headers.get('content-length'));
  if (!ok || !size) throw new Error(`${url} gives no image`);

  async function download(start: number): Promise<Uint8Array> {
    const end = Math.min(start + PIECE, size);
    const range = `bytes=${start}-${end - 1}`;
    const response = await fetch(url, { headers: { range }, signal: AbortSignal.timeout(20_000) });
    if (response.status !== 206) throw new Error(`the server answers ${response.status}`);
    const bytes = new Uint8Array(await response.arrayBuffer());
    if (bytes.length !== end - start) throw new Error('the server sent another range');
    return bytes;
  }

  const cache = new Map<number, Promise<Uint8Array>>();
  function piece(start: number): Promise<Uint8Array> {
    const bytes = cache.get(start) ?? download(start);
    // A Map keeps its order, so the first key is the one that was used longest ago.
    cache.delete(start);
    cache.set(start, bytes);
    if (cache.size > CACHED_PIECES) cache.delete(cache.keys().next().value!);
    bytes.catch(() => cache.delete(start));
    return bytes;
  }

  const disk = blockDevice(
    {
      size,
      async read(ranges, offset) {
        for (let done = 0; done < totalLength(ranges);) {
          const within = (offset + done) % PIECE;
          const bytes = await piece(offset + done - within);
          done += copyToRanges(sliceRanges(ranges, done), bytes.subarray(within));
        }
      },
    },
    { serial: 'http', log },
  );
  const { port, protocol } = new URL(url);
  return { ...disk, access: { tcp: [Number(port) || (protocol === 'https:' ? 443 : 80)] } };
});
