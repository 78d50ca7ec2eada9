// The requests of <linux/if_tun.h>.
import { closeSync, constants, openSync } from 'node:fs';
import { field } from '../base/field.js';
import { ioctl } from './fd.js';
import { interfaceRequest } from './net-interface.js';

export const TUN_PATH = '/dev/net/tun';

export const TunRequest = {
  SetInterface: 0x4004_54ca,
  SetOffloads: 0x4004_54d0,
  GetInterface: 0x8004_54d2,
  SetHeaderSize: 0x4004_54d8,
  SetQueue: 0x4004_54d9,
} as const;

export const TapFlag = {
  Tap: 0x2,
  MultiQueue: 0x100,
  AttachQueue: 0x200,
  DetachQueue: 0x400,
  NoPacketInfo: 0x1000,
  VirtioHeader: 0x4000,
} as const;

export const TapOffload = { checksum: 0x1, tso4: 0x2, tso6: 0x4, ecn: 0x8, ufo: 0x10 } as const;

/** Opens one queue of a TAP, making the TAP if there is none. `%d` in a name takes a free number. */
export function openTapQueue(name: string, multiQueue: boolean): number {
  const flags = TapFlag.Tap | TapFlag.NoPacketInfo | TapFlag.VirtioHeader;
  const all = flags | (multiQueue ? TapFlag.MultiQueue : 0);
  const fd = openSync(TUN_PATH, constants.O_RDWR | constants.O_NONBLOCK);
  try {
    interfaceRequest(fd, TunRequest.SetInterface, name, field.u16, all);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

export function describeTap(fd: number): { name: string; flags: number } {
  const { name, value } = interfaceRequest(fd, TunRequest.GetInterface, '', field.u16);
  return { name, flags: value };
}

export function setHeaderSize(fd: number, size: number): void {
  ioctl(fd, TunRequest.SetHeaderSize, Int32Array.of(size));
}

export function setQueueAttached(fd: number, attached: boolean): void {
  const flags = attached ? TapFlag.AttachQueue : TapFlag.DetachQueue;
  interfaceRequest(fd, TunRequest.SetQueue, '', field.u16, flags);
}
