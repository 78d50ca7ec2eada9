// Sectors that can be checked: word i of one that is made from `seed` is seed + i * PATTERN_STEP.
#pragma once
#include "virtio.h"

#define PATTERN_STEP 0x9e3779b97f4a7c15u

void disk_open(void);
void disk_write(u64 sector, u64 seed);
void disk_flush(void);
// Gives the ticks from bell to interrupt.
u64 disk_read(u64 sector);
// Reads a sector, and fails unless it was made from `seed`.
void disk_verify(u64 sector, u64 seed);
