// Keeps a ring full as an interrupt-driven guest would, and checks every reply. The rings, the
// chains and `struct plan` are in the memory file, laid out by bench/harness/ring-load.ts.
#include <linux/virtio_ring.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { MEMORY_FD = 3, BELL_FD, INTERRUPT_FD };
enum { STAMP_BYTES = 4096, MAX_SAMPLES = 1 << 23, STALL_MS = 10000 };
enum stamps { NO_STAMPS, CHECK_STAMPS, WRITE_STAMPS };

struct slot {
  uint64_t place_at, status_at, data_at;
  uint32_t head, written;
};

struct plan {
  uint64_t available_at, used_at, places, place_step;
  uint32_t size, depth, pid, warm_up_ms, run_ms, stamps, stamps_each, spins;
  struct slot slots[];
};

static uint8_t *memory;
static struct plan *plan;
static struct vring_avail *available;
static struct vring_used *used;
static uint16_t offered, announced, collected;
static struct {
  struct slot *slot;
  uint64_t first_stamp;
  double sent;
} by_head[32768];
static float latencies[MAX_SAMPLES];

static void check(int holds, const char *otherwise) {
  if (holds) return;
  fprintf(stderr, "%s\n", otherwise);
  exit(1);
}

static double seconds(clockid_t clock) {
  struct timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec + time.tv_nsec * 1e-9;
}

static uint64_t *stamp(const struct slot *slot, uint32_t index) {
  return (uint64_t *)(memory + slot->data_at + index * STAMP_BYTES);
}

static void offer(struct slot *slot, double now) {
  uint64_t place = lrand48() % plan->places, first = place * plan->stamps_each;
  if (slot->place_at) *(uint64_t *)(memory + slot->place_at) = place * plan->place_step;
  if (slot->status_at) memory[slot->status_at] = 0xff;
  for (uint32_t i = 0; i < plan->stamps_each; i++)
    *stamp(slot, i) = plan->stamps == WRITE_STAMPS ? first + i : UINT64_MAX;
  by_head[slot->head].slot = slot;
  by_head[slot->head].first_stamp = first;
  by_head[slot->head].sent = now;
  available->ring[offered++ % plan->size] = slot->head;
}

static void announce(void) {
  __atomic_store_n(&available->idx, offered, __ATOMIC_SEQ_CST);
  uint16_t event = __atomic_load_n((uint16_t *)&used->ring[plan->size], __ATOMIC_SEQ_CST);
  if (vring_need_event(event, offered, announced)) eventfd_write(BELL_FD, 1);
  announced = offered;
}

static uint16_t used_index(void) { return __atomic_load_n(&used->idx, __ATOMIC_SEQ_CST); }

// A driver that spins asks for no interrupts, so that no wake-up is among what is measured.
static void spin_until_used(void) {
  for (double since = seconds(CLOCK_MONOTONIC); used_index() == collected;)
    check(seconds(CLOCK_MONOTONIC) - since < STALL_MS * 1e-3, "the device has stalled");
}

static void sleep_until_used(void) {
  while (used_index() == collected) {
    __atomic_store_n(&available->ring[plan->size], collected, __ATOMIC_SEQ_CST);
    if (used_index() != collected) return;
    struct pollfd line = {.fd = INTERRUPT_FD, .events = POLLIN};
    check(poll(&line, 1, STALL_MS) == 1, "the device has stalled");
    eventfd_t count;
    eventfd_read(INTERRUPT_FD, &count);
  }
}

static struct slot *collect(void) {
  struct vring_used_elem element = used->ring[collected++ % plan->size];
  check(element.id < plan->size && by_head[element.id].slot, "an unknown chain came back");
  struct slot *slot = by_head[element.id].slot;
  by_head[element.id].slot = NULL;
  check(!slot->status_at || memory[slot->status_at] == 0, "a request failed");
  check(element.len >= slot->written, "a reply is too short");
  for (uint32_t i = 0; i < plan->stamps_each; i++)
    check(*stamp(slot, i) == by_head[element.id].first_stamp + i, "a reply has the wrong data");
  return slot;
}

static int compare(const void *left, const void *right) {
  float a = *(const float *)left, b = *(const float *)right;
  return a < b ? -1 : a > b;
}

static void report(uint64_t count, double elapsed, double cpu) {
  check(count > 0, "nothing completed");
  size_t kept = count < MAX_SAMPLES ? count : MAX_SAMPLES;
  qsort(latencies, kept, sizeof *latencies, compare);
  printf("{\"perSecond\":%f,\"p50Us\":%f,\"p99Us\":%f,\"cpuUs\":%f}\n", count / elapsed,
         latencies[kept / 2] * 1e6, latencies[kept * 99 / 100] * 1e6, cpu / count * 1e6);
}

int main(void) {
  memory = mmap(0, lseek(MEMORY_FD, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, MEMORY_FD, 0);
  check(memory != MAP_FAILED, "cannot map guest memory");
  plan = (void *)memory;
  available = (void *)(memory + plan->available_at);
  used = (void *)(memory + plan->used_at);
  offered = announced = collected = used_index();
  clockid_t device_clock;
  check(!clock_getcpuclockid(plan->pid, &device_clock), "cannot read the device's CPU time");

  double now = seconds(CLOCK_MONOTONIC), start = now + plan->warm_up_ms * 1e-3;
  double end = start + plan->run_ms * 1e-3, cpu_at_start = 0;
  uint64_t count = 0;
  for (uint32_t i = 0; i < plan->depth; i++) offer(&plan->slots[i], now);
  for (uint32_t in_flight = plan->depth; in_flight > 0;) {
    announce();
    (plan->spins ? spin_until_used : sleep_until_used)();
    now = seconds(CLOCK_MONOTONIC);
    if (now >= start && count == 0) cpu_at_start = seconds(device_clock);
    for (uint16_t last = used_index(); collected != last;) {
      struct slot *slot = collect();
      if (now >= start) latencies[count++ % MAX_SAMPLES] = now - by_head[slot->head].sent;
      if (now < end)
        offer(slot, now);
      else
        in_flight--;
    }
  }
  report(count, now - start, seconds(device_clock) - cpu_at_start);
}
