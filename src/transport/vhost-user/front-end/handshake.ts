import { type DeviceDescription, RingFeature } from '../../../device/device-types.js';
import { ProtocolFeature, VhostUserError } from '../protocol.js';
import type { Client } from './client.js';
import type { DeviceProfile } from './profiles.js';

const RING_FEATURES = RingFeature.IndirectDesc | RingFeature.EventIdx | RingFeature.Version1;
const { MQ, LOG_SHMFD, REPLY_ACK, BACKEND_REQ, CONFIG } = ProtocolFeature;
const { INFLIGHT_SHMFD, RESET_DEVICE, CONFIGURE_MEM_SLOTS } = ProtocolFeature;
const WANTED = MQ | LOG_SHMFD | REPLY_ACK | INFLIGHT_SHMFD | RESET_DEVICE | CONFIGURE_MEM_SLOTS;

/** A device, as a back end and a profile make it together. */
export interface Greeting {
  readonly description: DeviceDescription;
  readonly config: Uint8Array;
}

export function unsupported(why: string): VhostUserError {
  return new VhostUserError('UNSUPPORTED', why);
}

/** The config space as the driver is to see it. */
export async function fetchConfig(client: Client, profile: DeviceProfile): Promise<Uint8Array> {
  if (typeof profile.config !== 'number') return profile.config;
  if (!client.has('CONFIG')) {
    if (profile.configOptional) return new Uint8Array();
    throw unsupported('the back end has no config space: is it for this kind of device?');
  }
  const bytes = await client.readConfig(profile.config);
  profile.patchConfig?.(bytes);
  return bytes;
}

/** Opens a session, and checks that the back end can be the device that `profile` describes. */
export async function handshake(
  client: Client,
  profile: DeviceProfile,
  onConfigChange: () => void,
): Promise<Greeting> {
  const { type, queueSizes, minQueues = 1, passedFeatures, ownFeatures = 0n, config } = profile;
  const remoteConfig = typeof config === 'number' && config > 0;
  await client.negotiate(WANTED | (remoteConfig ? CONFIG | BACKEND_REQ : 0n));
  if (!(client.features & RingFeature.Version1)) {
    throw unsupported('the back end has only legacy virtio, and VERSION_1 is needed');
  }
  const most = client.has('MQ') ? await client.askWord('GET_QUEUE_NUM') : undefined;
  if (most !== undefined && most < minQueues) {
    throw unsupported(`the back end has ${most} of the ${minQueues} queues: lower num_queues`);
  }
  if (client.has('BACKEND_REQ')) await client.watchConfig(onConfigChange);
  const bytes = await fetchConfig(client, profile);
  const description = {
    type,
    features: (client.features & (passedFeatures | RING_FEATURES)) | ownFeatures,
    queues: queueSizes.map((maxSize, index) => ({ name: `queue${index}`, maxSize })),
    configSize: bytes.length,
    info: {},
  };
  return { description, config: bytes };
}
