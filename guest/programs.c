#include "programs.h"

#include "disk.h"

// Sector 0 is left alone, as it is what tells a raw image from other kinds.
enum { FIRST_SECTOR = 1, SECTORS = 64, PROGRESS_EVERY = 16 };
enum { PAGE = 4096, CHURNED_PAGES = 256, DEVICE_PAGES = 4 << 20, PROCESSOR_PAGES = 8 << 20 };
enum { CONSOLE_TRANSMIT_QUEUE = 1 };

static void greet(void) {
  static const char greeting[] = "hello over the virtio console\n";
  struct device *console = open_device(CONSOLE, CONSOLE_TRANSMIT_QUEUE, 0);
  if (!console) fail("this program needs a console");
  const struct descriptor text = {greeting, sizeof greeting - 1, 0, 0};
  if (request(console, &text, 1) != 0) fail("the console claims to have written to its output");
}

static u64 draw_entropy(void) {
  struct device *source = open_device(ENTROPY, 0, 0);
  if (!source) fail("this program needs an entropy device");
  volatile u64 value = 0;
  // A device may give less than it is asked for (virtio 1.2, 5.4.6).
  for (u32 filled = 0; filled < sizeof value;) {
    const struct descriptor rest = {(volatile u8 *)&value + filled, sizeof value - filled,
                                    DEVICE_WRITES, 0};
    u32 length = request(source, &rest, 1);
    if (length == 0 || length > rest.length) fail("the entropy device reported the wrong length");
    filled += length;
  }
  return value;
}

void demo(void) {
  greet();
  u64 seed = draw_entropy();
  print_count("entropy: ", seed);
  disk_open();
  disk_write(FIRST_SECTOR, seed);
  disk_flush();
  disk_verify(FIRST_SECTOR, seed);
  print("disk: written, flushed and read back\n");
  print_count("interrupts: ", interrupts_taken);
}

// The entropy device writes to one set of pages and the processor to another, so that a migration
// which misses either kind of write is found out when the two are next compared.
void churn_memory(void) {
  struct device *source = open_device(ENTROPY, 0, 0);
  if (!source) fail("this program needs an entropy device");
  u64 before = ticks();
  for (u64 round = 1;; round++) {
    u64 offset = round % CHURNED_PAGES * PAGE;
    volatile u64 *given = &REGISTER(u64, DEVICE_PAGES + offset);
    volatile u64 *copy = &REGISTER(u64, PROCESSOR_PAGES + offset);
    if (*given != *copy) fail("a page has lost a write");
    const struct descriptor word = {given, sizeof *given, DEVICE_WRITES, 0};
    request(source, &word, 1);
    *copy = *given;
    u64 now = ticks();
    if (now < before) fail("the time stamp counter went back");
    before = now;
    if (round % CHURNED_PAGES == 0) print_count("churn: round ", round);
  }
}

// Round n writes a sector made from n. It is checked at once, and again before it is overwritten.
void exercise_disk(u64 count, bool show_progress) {
  disk_open();
  print("disk: running\n");
  for (u64 round = 1; count == 0 || round <= count; round++) {
    u64 sector = FIRST_SECTOR + round % SECTORS;
    if (round > SECTORS) disk_verify(sector, round - SECTORS);
    disk_write(sector, round);
    if (round % SECTORS == 0) disk_flush();
    disk_verify(sector, round);
    if (show_progress && round % PROGRESS_EVERY == 0) print_count("disk: round ", round);
  }
}
