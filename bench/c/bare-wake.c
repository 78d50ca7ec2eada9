// The most that one thread can do at depth 1: it spins, does nothing with a request, and
// interrupts a driver that sleeps. bare-wake MILLISECONDS prints round trips a second.
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

// An answer that meets the driver on its way to sleep is slower than one that comes just after.
static const double PAUSE_SECONDS = 1e-6;

static double seconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec * 1e-9;
}

static void serve(atomic_long *offered, int interrupt) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  for (long served = 0;; served++) {
    while (*offered == served) continue;
    for (double end = seconds() + PAUSE_SECONDS; seconds() < end;) continue;
    eventfd_write(interrupt, 1);
  }
}

int main(int argc, char **argv) {
  if (argc != 2) return 2;
  atomic_long *offered =
      mmap(0, sizeof *offered, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  struct pollfd line = {.fd = eventfd(0, 0), .events = POLLIN};
  pid_t back_end = offered == MAP_FAILED || line.fd < 0 ? -1 : fork();
  if (back_end < 0) return 1;
  if (back_end == 0) serve(offered, line.fd);
  double start = seconds();
  for (eventfd_t count; seconds() - start < atol(argv[1]) * 1e-3; eventfd_read(line.fd, &count)) {
    ++*offered;
    poll(&line, 1, -1);
  }
  printf("%f\n", *offered / (seconds() - start));
  kill(back_end, SIGKILL);
}
