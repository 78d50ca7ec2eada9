// The host's side of a guest's sockets, as Firecracker and Cloud Hypervisor have it. A client of the
// device's Unix socket sends `CONNECT <port>\n` and is told `OK <host port>\n`. When the guest dials
// port N, the device connects to `<socket>_N`.
import { DeviceRange, type HostSocket, UsageError } from 'belltrap';
import { MAX_PORT } from './protocol.js';

const MAX_LINE = 32;
const NEWLINE = 0x0a;

export function checkPort(port: number): number {
  if (Number.isInteger(port) && port >= 0 && port <= MAX_PORT) return port;
  throw new UsageError(`${port} is no vsock port: give a whole number from 0 to ${MAX_PORT}`);
}

export function listenerPath(socketPath: string, port: number): string {
  return `${socketPath}_${port}`;
}

export function sendLine(socket: HostSocket, word: 'CONNECT' | 'OK', port: number): void {
  socket.send([DeviceRange.wrap(Buffer.from(`${word} ${port}\n`))]);
}

/**
 * Reads `<word> <port>\n`, and gives the port; or nothing for any other line, or for none. It reads
 * a byte at a time, since what follows the line is the stream's.
 */
export async function readLine(
  socket: HostSocket,
  word: 'CONNECT' | 'OK',
  signal?: AbortSignal,
): Promise<number | undefined> {
  const byte = Buffer.alloc(1);
  const ranges = [DeviceRange.wrap(byte)];
  for (let line = ''; line.length < MAX_LINE;) {
    let count;
    try {
      count = socket.read(ranges);
    } catch {
      return undefined;
    }
    if (count === undefined && (await socket.readable(signal))) continue;
    if (!count) return undefined;
    if (byte[0] === NEWLINE) {
      const [, given, port] = /^\s*(\w+)\s+(\d+)\s*$/.exec(line) ?? [];
      return given?.toUpperCase() === word && Number(port) <= MAX_PORT ? Number(port) : undefined;
    }
    line += byte.toString('latin1');
  }
  return undefined;
}
