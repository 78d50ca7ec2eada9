#include "virtio.h"

static struct device devices[DEVICE_TYPES];
u64 interrupts_taken;

struct device *claim_device(u32 type) {
  return type >= BLOCK && type < DEVICE_TYPES && !devices[type].start ? &devices[type] : NULL;
}

void forget_device(enum device_type type) {
  struct device *device = &devices[type];
  device->start = NULL;
  device->ring.available.index = device->ring.used.index = 0;
}

struct device *open_device(enum device_type type, u16 queue, u32 features) {
  struct device *device = &devices[type];
  if (!device->start) return NULL;
  device->queue = queue;
  device->start(device, features);
  return device;
}

u32 request(struct device *device, const struct descriptor *chain, int count) {
  struct ring *ring = &device->ring;
  for (int i = 0; i < count; i++) {
    ring->descriptors[i] = chain[i];
    ring->descriptors[i].next = i + 1;
    if (i + 1 < count) ring->descriptors[i].flags |= DESCRIPTOR_NEXT;
  }
  barrier();
  u16 index = ring->available.index;
  u64 start = ticks();
  ring->available.index = index + 1;
  if (device->acknowledge)
    REGISTER(u32, device->bell) = device->queue;
  else
    REGISTER(u16, device->bell) = device->queue;
  // The ring is looked at only after an interrupt, so a lost one shows as a hang.
  for (bool ours = false; !ours || ring->used.index == index;) {
    wait_for_interrupt();
    device->round_trip_ticks = ticks() - start;
    ours = !device->acknowledge || device->acknowledge(device);
    interrupts_taken += ours;
    end_interrupt();
  }
  barrier();
  if (ring->used.index != (u16)(index + 1) || ring->used.entries[index % QUEUE_SIZE].head != 0)
    fail("a device returned a chain that it was not given");
  return ring->used.entries[index % QUEUE_SIZE].length;
}
