// Virtio over MMIO (virtio 1.2, 4.2), with devices found in ACPI's DSDT.
#include "virtio.h"

enum {
  DEVICE_ID = 0x08,
  DEVICE_FEATURES = 0x10,
  DEVICE_FEATURES_SELECT = 0x14,
  DRIVER_FEATURES = 0x20,
  DRIVER_FEATURES_SELECT = 0x24,
  QUEUE_SELECT = 0x30,
  QUEUE_NUM = 0x38,
  QUEUE_READY = 0x44,
  QUEUE_NOTIFY = 0x50,
  INTERRUPT_STATUS = 0x60,
  INTERRUPT_ACK = 0x64,
  STATUS = 0x70,
  QUEUE_DESCRIPTORS = 0x80,
  QUEUE_AVAILABLE = 0x90,
  QUEUE_USED = 0xa0,
};
enum { USED_BUFFER = 1 };
#define AT(offset) REGISTER(u32, device->location + (offset))

struct PACKED rsdp {
  u8 version_1[20];
  u32 length;
  const struct table *xsdt;
};

// The header of an ACPI table, and the bodies of the three that are read (ACPI 6.5, 5.2).
struct PACKED table {
  u32 signature, length;
  u8 rest_of_header[28];
  union PACKED {
    const struct table *xsdt_entries[1];
    struct PACKED {
      u8 fadt_version_1[104];
      const struct table *dsdt;
    };
    u8 aml[1];
  };
};

// Memory32Fixed and Interrupt, as they stand in a device's _CRS (ACPI 6.5, 6.4.3).
struct PACKED resources {
  u8 memory_tag, memory_header[3];
  u32 base, size;
  u8 interrupt_tag, interrupt_length[2], interrupt_flags, lines;
  u32 line;
};

enum { MEMORY_32_FIXED = 0x86, EXTENDED_INTERRUPT = 0x89, EDGE_TRIGGERED = 2 };
#define FADT_SIGNATURE 0x50434146u          // "FACP"
#define VIRTIO_MMIO_ID 0x353030304f524e4cu  // "LNRO0005"

static bool acknowledge(struct device *device) {
  u32 causes = AT(INTERRUPT_STATUS);
  if (causes) AT(INTERRUPT_ACK) = causes;
  return causes & USED_BUFFER;
}

static void set_address(struct device *device, u32 offset, const volatile void *address) {
  AT(offset) = (uintptr_t)address;
  AT(offset + 4) = 0;
}

static void start(struct device *device, u32 features) {
  AT(STATUS) = 0;
  AT(STATUS) = ACKNOWLEDGE | DRIVER;
  AT(DEVICE_FEATURES_SELECT) = 0;
  AT(DRIVER_FEATURES_SELECT) = 0;
  AT(DRIVER_FEATURES) = AT(DEVICE_FEATURES) & features;
  AT(DRIVER_FEATURES_SELECT) = 1;
  AT(DRIVER_FEATURES) = VERSION_1_HIGH;
  AT(STATUS) = ACKNOWLEDGE | DRIVER | FEATURES_OK;
  if (!(AT(STATUS) & FEATURES_OK)) fail("a device refused its own features");

  AT(QUEUE_SELECT) = device->queue;
  AT(QUEUE_NUM) = QUEUE_SIZE;
  set_address(device, QUEUE_DESCRIPTORS, device->ring.descriptors);
  set_address(device, QUEUE_AVAILABLE, &device->ring.available);
  set_address(device, QUEUE_USED, &device->ring.used);
  AT(QUEUE_READY) = 1;
  AT(STATUS) = ACKNOWLEDGE | DRIVER | FEATURES_OK | DRIVER_OK;
}

static const struct table *find_dsdt(const struct rsdp *rsdp) {
  const struct table *xsdt = rsdp->xsdt;
  for (u32 at = offsetof(struct table, xsdt_entries); at < xsdt->length; at += sizeof(u64)) {
    const struct table *table = (void *)REGISTER(u64, (uintptr_t)xsdt + at);
    if (table->signature == FADT_SIGNATURE) return table->dsdt;
  }
  fail("ACPI has no FADT");
}

static void add_device(const struct resources *resources) {
  struct device *device = claim_device(REGISTER(u32, resources->base + DEVICE_ID));
  if (!device) return;
  device->start = start;
  device->acknowledge = acknowledge;
  device->location = resources->base;
  device->bell = resources->base + QUEUE_NOTIFY;
  route_interrupt_line(resources->line, DEVICE_VECTOR,
                       !(resources->interrupt_flags & EDGE_TRIGGERED));
}

// Looks for the hardware id and then for the resources, which spares us an AML interpreter.
int mmio_scan(const void *rsdp) {
  const struct table *dsdt = find_dsdt(rsdp);
  const u8 *last = (const u8 *)dsdt + dsdt->length - sizeof(struct resources);
  int found = 0;
  for (const u8 *at = dsdt->aml; at <= last; at++) {
    if (REGISTER(u64, at) != VIRTIO_MMIO_ID) continue;
    for (; at <= last; at++) {
      const struct resources *resources = (const void *)at;
      if (resources->memory_tag != MEMORY_32_FIXED) continue;
      if (resources->interrupt_tag != EXTENDED_INTERRUPT) continue;
      add_device(resources);
      found++;
      break;
    }
  }
  return found;
}
