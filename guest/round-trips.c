// Times disk reads from bell to interrupt.
#include <cpuid.h>

#include "disk.h"
#include "programs.h"

enum { DEFAULT_TRIPS = 1000, MAX_TRIPS = 100000 };
enum { KVM_SIGNATURE_LEAF = 0x40000000, KVM_CLOCK_MSR = 0x4b564d01, KVM_CLOCK_ENABLE = 1 };
#define KVM_SIGNATURE 0x4b4d564bu  // "KVMK"

static u64 samples[MAX_TRIPS] __attribute__((section(".noinit")));

// From Linux's Documentation/virt/kvm/x86/msr.rst. Only the scale is used.
static volatile ALIGNED(32) struct {
  u32 version, padding;
  u64 tsc_timestamp, system_time;
  u32 multiplier;
  int8_t shift;
} clock;

static void start_clock(void) {
  u32 last_leaf, signature, ecx, edx;
  __cpuid(KVM_SIGNATURE_LEAF, last_leaf, signature, ecx, edx);
  if (signature != KVM_SIGNATURE) fail("this program needs KVM's clock");
  __asm__ volatile("wrmsr"
                   :
                   : "c"(KVM_CLOCK_MSR), "a"((uintptr_t)&clock | KVM_CLOCK_ENABLE), "d"(0)
                   : "memory");
}

static u64 nanoseconds(u64 span) {
  span = clock.shift < 0 ? span >> -clock.shift : span << clock.shift;
  return (unsigned __int128)span * clock.multiplier >> 32;
}

// The sample that would be at `rank` if they were sorted, by Hoare's selection.
static u64 select_sample(long count, long rank) {
  for (long low = 0, high = count - 1; low < high;) {
    u64 pivot = samples[rank];
    long left = low, right = high;
    while (left <= right) {
      while (samples[left] < pivot) left++;
      while (samples[right] > pivot) right--;
      if (left > right) break;
      u64 held = samples[left];
      samples[left++] = samples[right];
      samples[right--] = held;
    }
    if (right < rank) low = left;
    if (rank < left) high = right;
  }
  return samples[rank];
}

void time_round_trips(u64 count) {
  if (count == 0) count = DEFAULT_TRIPS;
  if (count > MAX_TRIPS) fail("count is at most 100000");
  start_clock();
  disk_open();
  u64 total = 0;
  for (u64 i = 0; i < count; i++) total += samples[i] = disk_read(0);
  print_count("round trips: ", count);
  print_count("mean ns: ", nanoseconds(total / count));
  print_count("p50 ns: ", nanoseconds(select_sample(count, count / 2)));
  print_count("p99 ns: ", nanoseconds(select_sample(count, count * 99 / 100)));
}
