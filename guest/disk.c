// The block device (virtio 1.2, 5.2).
#include "disk.h"

enum { READ = 0, WRITE = 1, FLUSH = 4 };
enum { FLUSH_FEATURE = 1 << 9, STATUS_OK = 0, STATUS_UNSET = 0xff };
enum { WORDS = 512 / sizeof(u64) };

static struct device *disk;
// Apart, so that a read which moves no data cannot pass on what a write left behind.
static u64 written[WORDS], fetched[WORDS];

void disk_open(void) {
  disk = open_device(BLOCK, 0, FLUSH_FEATURE);
  if (!disk) fail("this program needs a disk");
}

static void submit(u32 type, u64 sector) {
  const struct {
    u32 type, reserved;
    u64 sector;
  } header = {type, 0, sector};
  volatile u8 status = STATUS_UNSET;
  struct descriptor chain[3];
  int count = 0;
  chain[count++] = (struct descriptor){&header, sizeof header, 0, 0};
  if (type == WRITE) chain[count++] = (struct descriptor){written, sizeof written, 0, 0};
  if (type == READ) chain[count++] = (struct descriptor){fetched, sizeof fetched, DEVICE_WRITES, 0};
  chain[count++] = (struct descriptor){&status, sizeof status, DEVICE_WRITES, 0};
  u32 length = request(disk, chain, count);
  if (status != STATUS_OK) fail("the disk reported an error");
  if (length != sizeof status + (type == READ ? sizeof fetched : 0))
    fail("the disk reported the wrong length");
}

void disk_write(u64 sector, u64 seed) {
  for (int i = 0; i < WORDS; i++, seed += PATTERN_STEP) written[i] = seed;
  submit(WRITE, sector);
}

void disk_flush(void) { submit(FLUSH, 0); }

u64 disk_read(u64 sector) {
  submit(READ, sector);
  return disk->round_trip_ticks;
}

void disk_verify(u64 sector, u64 seed) {
  fetched[0] = ~seed;
  disk_read(sector);
  for (int i = 0; i < WORDS; i++, seed += PATTERN_STEP)
    if (fetched[i] != seed) fail("the disk gave back other data than was written");
}
