// A virtio driver for one queue a device and one request at a time.
#pragma once
#include "machine.h"

enum device_type { BLOCK = 2, CONSOLE = 3, ENTROPY = 4, DEVICE_TYPES };
enum { ACKNOWLEDGE = 1, DRIVER = 2, DRIVER_OK = 4, FEATURES_OK = 8 };
// VIRTIO_F_VERSION_1, in the second word of features.
enum { VERSION_1_HIGH = 1 };
enum { QUEUE_SIZE = 4 };
enum { DESCRIPTOR_NEXT = 1, DEVICE_WRITES = 2 };

struct descriptor {
  const volatile void *address;
  u32 length;
  u16 flags, next;
};

// A split ring (virtio 1.2, 2.7). Every chain starts at descriptor 0, so `heads` stays zero.
struct ring {
  ALIGNED(16) struct descriptor descriptors[QUEUE_SIZE];
  volatile struct { u16 flags, index, heads[QUEUE_SIZE], used_event; } available;
  volatile struct {
    u16 flags, index;
    struct {
      u32 head, length;
    } entries[QUEUE_SIZE];
    u16 available_event;
  } used;
};

struct device {
  struct ring ring;
  // Negotiates those of `features` that are offered, and sets up `queue`. Null if none was found.
  void (*start)(struct device *device, u32 features);
  // A PCI slot, or the address of MMIO registers.
  u32 location;
  u16 queue;
  uintptr_t bell;
  // Only MMIO has interrupts that must be acknowledged, and a bell that is 32 bits wide.
  // Says whether the queue had raised one.
  bool (*acknowledge)(struct device *device);
  // From the last request's bell to its interrupt.
  u64 round_trip_ticks;
};

// The first device of this type that is found claims it; the result is null for the rest.
struct device *claim_device(u32 type);
// Lets another device of this type be claimed, and empties the ring for it.
void forget_device(enum device_type type);
// The type of the virtio device in a slot, or 0.
u32 pci_probe(u32 slot);
// Each says how many devices it found.
int pci_scan(void);
int mmio_scan(const void *rsdp);

// Null if the machine has no such device.
struct device *open_device(enum device_type type, u16 queue, u32 features);
// Submits a chain, sleeps until its interrupt, and gives the bytes that the device wrote.
u32 request(struct device *device, const struct descriptor *chain, int count);

extern u64 interrupts_taken;
