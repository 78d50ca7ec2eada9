import { expect, test } from 'vitest';
import { BUFFER_SIZE, Credit } from '../../../devices/vsock/credit.js';
import { Header } from '../../../devices/vsock/protocol.js';

const overTheWire = (forwarded: number) =>
  Header.read(Header.encode({ bufferSize: BUFFER_SIZE, forwarded }));

test('both windows stay right as their counts pass 2^31 and 2^32', () => {
  const credit = new Credit();
  const step = BUFFER_SIZE - 1;
  const seen = new Set<string>();
  for (let total = step; total < 2 ** 32 + 2 * step; total += step) {
    credit.learn(overTheWire((total - step) % 2 ** 32));
    credit.spend(step);
    credit.setForwarded(total);
    const due = credit.updateDue;
    const wire = Header.encode({ forwarded: credit.report() });
    const error = wire.readUInt32LE(Header.offsets.forwarded) - (total % 2 ** 32);
    seen.add(`room ${credit.available}, due ${due} then ${credit.updateDue}, off by ${error}`);
  }
  expect([...seen]).toEqual(['room 1, due true then false, off by 0']);
});
