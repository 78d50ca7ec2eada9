import { closeSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createMemfd } from '../../../src/sys/memfd.js';
import { CallFiles } from '../../../src/transport/grpc/call-files.js';
import { FdInbox, FdParcel } from '../../../src/transport/grpc/fd-channel.js';
import { scratch } from '../../helpers/scratch.js';

test("a refused call's descriptor is closed, even if the call has overtaken it", async () => {
  const [path, parcel, fd] = [`${scratch()}/s`, new FdParcel(), createMemfd('guest', 0)];
  using inbox = new FdInbox(path);
  const fdName = parcel.name(fd);
  await parcel.send(path);
  closeSync(fd);
  new CallFiles(inbox, { file: { fdName } }, () => -1)[Symbol.dispose]();
  expect(() => inbox.take(fdName)).toThrow('no descriptor is named');
});
