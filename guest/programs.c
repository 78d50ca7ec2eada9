#include "programs.h"

#include "disk.h"

// Sector 0 is left alone, as it is what tells a raw image from other kinds.
enum { FIRST_SECTOR = 1, SECTORS = 64, PROGRESS_EVERY = 16 };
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
