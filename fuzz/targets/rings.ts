import type { OpenTarget } from '../target.js';
import { RingRig } from './ring-rig.js';

export const open: OpenTarget = () => new RingRig();
