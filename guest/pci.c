// Virtio over PCI with MSI-X (virtio 1.2, 4.1), on bus 0, with BARs as they were assigned.
#include "virtio.h"

enum { CONFIG_ADDRESS = 0xcf8, CONFIG_DATA = 0xcfc, SLOTS = 32 };
enum { IDS = 0, COMMAND = 4, BARS = 0x10, CAPABILITIES = 0x34 };
enum { MEMORY_SPACE = 2, BUS_MASTER = 4, BAR_IS_64_BIT = 4, BAR_FLAGS = 0xf };
enum { VIRTIO_VENDOR = 0x1af4, FIRST_DEVICE_ID = 0x1040 };
enum { VENDOR_CAPABILITY = 9, MSIX_CAPABILITY = 0x11 };
enum { CAPABILITY_BAR = 4, CAPABILITY_OFFSET = 8, NOTIFY_MULTIPLIER = 16 };
enum { COMMON_CONFIG = 1, NOTIFY_CONFIG = 2 };
enum { MSIX_TABLE = 4, MSIX_BAR_MASK = 7 };
#define CONFIG_ENABLE 0x80000000u
#define MSIX_ENABLE 0x80000000u

struct common_config {
  u32 device_feature_select, device_feature, driver_feature_select, driver_feature;
  u16 config_vector, queues;
  u8 status, generation;
  u16 queue_select, queue_size, queue_vector, queue_enable, queue_notify_offset;
  u32 descriptors, descriptors_high, available, available_high, used, used_high;
};

struct msix_entry {
  u32 address, address_high, data, masked;
};

static void select_config(u32 slot, u8 offset) {
  out32(CONFIG_ADDRESS, CONFIG_ENABLE | slot << 11 | offset);
}

static u32 read_config(u32 slot, u8 offset) {
  select_config(slot, offset);
  return in32(CONFIG_DATA);
}

static void write_config(u32 slot, u8 offset, u32 value) {
  select_config(slot, offset);
  out32(CONFIG_DATA, value);
}

static uintptr_t bar_address(u32 slot, u8 bar) {
  u32 low = read_config(slot, BARS + 4 * bar);
  if (low & BAR_IS_64_BIT && read_config(slot, BARS + 4 * bar + 4)) fail("a BAR is past 4 GiB");
  return low & ~BAR_FLAGS;
}

static uintptr_t structure_address(u32 slot, u8 capability) {
  return bar_address(slot, read_config(slot, capability + CAPABILITY_BAR)) +
         read_config(slot, capability + CAPABILITY_OFFSET);
}

static void enable_msix(u32 slot, u8 capability, u32 header) {
  u32 table = read_config(slot, capability + MSIX_TABLE);
  volatile struct msix_entry *entry =
      (void *)(bar_address(slot, table & MSIX_BAR_MASK) + (table & ~MSIX_BAR_MASK));
  write_config(slot, capability, header | MSIX_ENABLE);
  entry->address = LOCAL_APIC;
  entry->address_high = 0;
  entry->data = DEVICE_VECTOR;
  entry->masked = 0;
}

static void start(struct device *device, u32 features) {
  u32 slot = device->location;
  volatile struct common_config *common = NULL;
  u8 notify = 0;
  write_config(slot, COMMAND, MEMORY_SPACE | BUS_MASTER);
  for (u8 at = read_config(slot, CAPABILITIES); at;) {
    u32 header = read_config(slot, at);
    u8 id = header, kind = header >> 24;
    if (id == MSIX_CAPABILITY) enable_msix(slot, at, header);
    if (id == VENDOR_CAPABILITY && kind == COMMON_CONFIG)
      common = (void *)structure_address(slot, at);
    if (id == VENDOR_CAPABILITY && kind == NOTIFY_CONFIG) notify = at;
    at = header >> 8;
  }
  if (!common || !notify) fail("a PCI device lacks virtio's capabilities");

  common->status = 0;
  while (common->status) continue;
  common->status = ACKNOWLEDGE | DRIVER;
  common->device_feature_select = 0;
  common->driver_feature_select = 0;
  common->driver_feature = common->device_feature & features;
  common->driver_feature_select = 1;
  common->driver_feature = VERSION_1_HIGH;
  common->status = ACKNOWLEDGE | DRIVER | FEATURES_OK;
  if (!(common->status & FEATURES_OK)) fail("a device refused its own features");

  common->queue_select = device->queue;
  common->queue_size = QUEUE_SIZE;
  common->queue_vector = 0;
  common->descriptors = (uintptr_t)device->ring.descriptors;
  common->available = (uintptr_t)&device->ring.available;
  common->used = (uintptr_t)&device->ring.used;
  common->descriptors_high = 0;
  common->available_high = 0;
  common->used_high = 0;
  common->queue_enable = 1;
  device->bell = structure_address(slot, notify) +
                 common->queue_notify_offset * read_config(slot, notify + NOTIFY_MULTIPLIER);
  common->status = ACKNOWLEDGE | DRIVER | FEATURES_OK | DRIVER_OK;
}

u32 pci_probe(u32 slot) {
  u32 ids = read_config(slot, IDS);
  if ((u16)ids != VIRTIO_VENDOR) return 0;
  u32 type = (ids >> 16) - FIRST_DEVICE_ID;
  struct device *device = claim_device(type);
  if (device) {
    device->start = start;
    device->location = slot;
  }
  return type;
}

int pci_scan(void) {
  int found = 0;
  for (u32 slot = 0; slot < SLOTS; slot++) found += pci_probe(slot) != 0;
  return found;
}
