// A thread that signals eventfds for JavaScript, which shares `struct courier` with it
// (src/sys/interrupts/courier.ts declares the same layout).
#include <linux/futex.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"

struct courier {
  atomic_uint posted;  // a descriptor plus one, until either side takes it out
  atomic_uint sending, awake;
  atomic_uint caller_cpu, spin_ns;
};

static bool deliver(struct courier *courier) {
  if (!courier->posted) return false;
  // Set first, so that whoever finds nothing posted and nothing being sent may close the eventfd.
  courier->sending = 1;
  unsigned posted = atomic_exchange(&courier->posted, 0);
  if (posted) eventfd_write(posted - 1, 1);
  courier->sending = 0;
  return true;
}

// The scheduler may wake this thread on its caller's CPU, and leave it there for many ticks.
static void leave_cpu(unsigned cpu) {
  cpu_set_t allowed;
  if ((unsigned)sched_getcpu() != cpu || sched_getaffinity(0, sizeof allowed, &allowed)) return;
  cpu_set_t others = allowed;
  CPU_CLR(cpu, &others);
  if (!sched_setaffinity(0, sizeof others, &others)) sched_setaffinity(0, sizeof allowed, &allowed);
}

static void *serve(void *data) {
  struct courier *courier = data;
  for (;;) {
    while (!courier->awake) syscall(SYS_futex, &courier->awake, FUTEX_WAIT_PRIVATE, 0, NULL);
    leave_cpu(courier->caller_cpu);
    for (int64_t end = now_ns() + courier->spin_ns; now_ns() < end; sched_yield())
      if (deliver(courier)) end = now_ns() + courier->spin_ns;
    courier->awake = 0;
    // Whoever posted before this saw the thread awake, and counts on it.
    deliver(courier);
  }
  return NULL;
}

// The address must stay mapped for good.
EXPORT(courierStart, 1) {
  return from_word(env, start_thread(serve, (void *)(intptr_t)to_word(env, argv[0])));
}

// Sets the thread spinning, until it has had nothing to send for `spin_ns`: (address, spin_ns).
EXPORT(courierWake, 2) {
  struct courier *courier = (void *)(intptr_t)to_word(env, argv[0]);
  courier->caller_cpu = sched_getcpu();
  courier->spin_ns = to_word(env, argv[1]);
  courier->awake = 1;
  syscall(SYS_futex, &courier->awake, FUTEX_WAKE_PRIVATE, 1);
  return NULL;
}
