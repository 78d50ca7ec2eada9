// Threads that make blocking system calls for JavaScript, which fills and drains the shared
// `struct pool` itself (src/sys/io/thread-pool.ts declares the same layout).
#include <linux/futex.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"

enum { SLOTS = 256 };

struct job {
  double call[7];  // the number, then the arguments
  double result;
};

struct pool {
  _Alignas(64) atomic_uint submitted;
  uint32_t event_fd, spin_ns;
  _Alignas(64) atomic_uint claimed;
  atomic_uint finished;
  _Alignas(64) atomic_uint sleepers;
  atomic_uint wants_signal;
  _Alignas(64) uint32_t waiting[SLOTS];  // slots, in the order submitted
  atomic_uint done[SLOTS];               // slots plus one, in the order finished
  struct job jobs[SLOTS];
};

static void await_job(struct pool *pool, unsigned seen) {
  for (int64_t end = now_ns() + pool->spin_ns; now_ns() < end; sched_yield())
    if (pool->submitted != seen) return;
  pool->sleepers++;
  syscall(SYS_futex, &pool->submitted, FUTEX_WAIT_PRIVATE, seen, NULL);
  pool->sleepers--;
}

static void run_job(struct job *job) {
  int64_t a[7], result;
  for (int i = 0; i < 7; i++) a[i] = job->call[i];
  do result = or_errno(syscall(a[0], a[1], a[2], a[3], a[4], a[5], a[6]));
  while (result == -EINTR);
  job->result = result;
}

static void *work(void *data) {
  struct pool *pool = data;
  for (;;) {
    unsigned next = pool->claimed;
    if (next == pool->submitted) {
      await_job(pool, next);
      continue;
    }
    uint32_t slot = pool->waiting[next % SLOTS];
    if (!atomic_compare_exchange_weak(&pool->claimed, &next, next + 1)) continue;
    run_job(&pool->jobs[slot]);
    pool->done[pool->finished++ % SLOTS] = slot + 1;
    if (pool->wants_signal && atomic_exchange(&pool->wants_signal, 0))
      eventfd_write(pool->event_fd, 1);
  }
  return NULL;
}

// Adds a thread to the pool at this address, which must stay mapped for good.
EXPORT(poolAddThread, 1) {
  return from_word(env, start_thread(work, (void *)(intptr_t)to_word(env, argv[0])));
}
