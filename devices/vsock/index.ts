import { defineDevice, option } from 'belltrap';
import { MAX_CID, MIN_CID } from './protocol.js';
import { vsockDevice } from './vsock-device.js';

export { vsockDevice, type VsockOptions } from './vsock-device.js';
export { type ConnectionHandler, type VsockHost, vsockHost } from './vsock-host.js';

const options = {
  cid: option.integer({
    description: "the guest's address",
    min: MIN_CID,
    max: MAX_CID,
    default: MIN_CID,
  }),
  socket: option.path({ description: 'where the host dials the guest; the guest dials PATH_PORT' }),
};

export default defineDevice(
  {
    description: 'Stream sockets between the host and the guest',
    options,
    example: '--socket vm.vsock',
  },
  vsockDevice,
);
