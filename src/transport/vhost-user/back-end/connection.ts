import { messageOf } from '../../../base/errors.js';
import type { DeviceHost } from '../../../device/device-host.js';
import { closeAll, type Message, type MessageSocket } from '../message-socket.js';
import { Flag, ProtocolFeature, requestName, VhostUserError, Word } from '../protocol.js';
import type { Lanes } from './lane.js';
import { isAnswered, parseRequest } from './requests.js';
import { type Reply, Session } from './session.js';

/** Serves one front end's requests, in order, until the connection ends. */
export async function serveConnection(
  socket: MessageSocket,
  host: DeviceHost,
  lanes: Lanes,
): Promise<void> {
  using session = new Session(host, lanes);
  for (let message; (message = await socket.receive());) {
    const reply = await serveRequest(message, session, host);
    if (!reply) continue;
    const { payload, fds = [] } = reply;
    try {
      await socket.send({ request: message.request, flags: Flag.Reply, payload, fds });
    } finally {
      closeAll(fds);
    }
  }
}

/** Throws if the request fails and the protocol has no way of saying so but to hang up. */
async function serveRequest(
  message: Message,
  session: Session,
  { log }: DeviceHost,
): Promise<Reply | undefined> {
  const name = requestName(message.request);
  const label = name ?? `request ${message.request}`;
  const before = session.protocolFeatures;
  const acknowledge = (value: number): Reply | undefined => {
    const negotiated = (before | session.protocolFeatures) & ProtocolFeature.REPLY_ACK;
    const wanted = negotiated && message.flags & Flag.NeedReply && !isAnswered(name);
    return wanted ? { payload: Word.encode({ value }) } : undefined;
  };
  log.debug(`${label} ${Buffer.from(message.payload).toString('hex')}`);
  try {
    const request = parseRequest(message, before);
    return (await session.handle(request.name, request.body)) ?? acknowledge(0);
  } catch (cause) {
    const why = `${label} is refused: ${messageOf(cause)}`;
    const refusal = name === 'GET_CONFIG' ? { payload: new Uint8Array() } : acknowledge(1);
    if (!refusal) throw new VhostUserError('BAD_MESSAGE', why, { cause });
    log.warn(why);
    return refusal;
  } finally {
    closeAll(message.fds);
  }
}
