export { BelltrapError, UsageError } from './base/errors.js';
export { type Field, field, LayoutError } from './base/field.js';
export { type Struct, struct, type StructInput, type StructValue } from './base/struct.js';
export { DeviceType, RingFeature } from './device/device-types.js';
export { DeviceRange } from './memory/device-range.js';
export { MemoryError } from './memory/errors.js';
export { GuestMemory } from './memory/guest-memory.js';
export type { MemoryRegion, RegionConfig } from './memory/memory-region.js';
