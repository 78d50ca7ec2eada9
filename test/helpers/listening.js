import { readFileSync } from 'node:fs';

/** The flag that /proc/net/unix shows for a listener. */
const ACCEPTS = '00010000';

/**
 * Whether a socket that was bound by this name listens, in the network namespace of `pid`. Its file
 * is no sign, for that appears a moment earlier, and a trial connection could be taken for the peer.
 */
export function isListeningAt(path, pid = 'self') {
  return readFileSync(`/proc/${pid}/net/unix`, 'utf8')
    .split('\n')
    .some((row) => row.endsWith(` ${path}`) && row.split(' ')[3] === ACCEPTS);
}
