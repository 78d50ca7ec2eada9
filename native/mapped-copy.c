// Copies out of a mapped file, which another process may shorten at any time.
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

#include "addon.h"

enum { LINE_BYTES = 64, LINES_AHEAD = 8 };
enum outcome { COPIED, COPIED_SLOWLY, FAILED };

// src/sys/mapped-copy.ts fills this.
struct order {
  double source, vector, count, witness, upcoming, outcome;
};

static _Thread_local sigjmp_buf *volatile way_out;
static _Thread_local long last_tick, major_faults;
static struct sigaction previous;

static void on_bus_error(int signal, siginfo_t *info, __attribute__((unused)) void *context) {
  if (way_out && info->si_code > 0) siglongjmp(*way_out, 1);
  sigaction(signal, &previous, NULL);
  raise(signal);
}

// Whether this thread has waited for a disk in a page fault since it last asked.
static bool has_waited(void) {
  struct rusage usage = {0};
  getrusage(RUSAGE_THREAD, &usage);
  bool more = usage.ru_majflt != major_faults;
  major_faults = usage.ru_majflt;
  return more;
}

// Asking costs half a copy, so it is done once in each tick of the kernel's clock.
static enum outcome judge_copy(void) {
  struct timespec tick;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &tick);
  if (tick.tv_nsec == last_tick) return COPIED;
  last_tick = tick.tv_nsec;
  return has_waited() ? COPIED_SLOWLY : COPIED;
}

// Installs the handler, once for all threads, and gives the size of a page.
EXPORT(mappedCopyPrepare, 0) {
  static bool installed;
  struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_NODEFER};
  if (!__atomic_exchange_n(&installed, true, __ATOMIC_SEQ_CST))
    sigaction(SIGBUS, &action, &previous);
  has_waited();
  return from_word(env, getpagesize());
}

__attribute__((noinline)) static void scatter(const struct order *order) {
  const char *source = (const char *)(intptr_t)order->source;
  const char *witness = (const char *)(intptr_t)order->witness;
  const struct iovec *piece = (const struct iovec *)(intptr_t)order->vector;
  const char *upcoming = (const char *)(intptr_t)order->upcoming;
  // A prefetch never faults. A few lines are enough for the CPU to fetch the rest by itself.
  for (int i = 0; upcoming && i < LINES_AHEAD; i++)
    __builtin_prefetch(upcoming + i * LINE_BYTES, 0, 2);
  __builtin_prefetch(witness);
  for (int left = order->count; left > 0; left--, source += piece++->iov_len)
    memcpy(piece->iov_base, source, piece->iov_len);
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
  (void)*(const volatile char *)witness;
}

EXPORT_STAGED(mappedCopy) {
  sigjmp_buf here;
  if (sigsetjmp(here, 0)) {
    ((struct order *)numbers)->outcome = FAILED;
  } else {
    way_out = &here;
    scatter((struct order *)numbers);
    ((struct order *)numbers)->outcome = judge_copy();
  }
  way_out = NULL;
}
