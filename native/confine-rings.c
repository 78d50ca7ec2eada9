// From Node 22, libuv batches its epoll_ctl calls through io_uring rings that could do anything
// else too, unseen by seccomp. It cannot be told to stop, and aborts if a ring fails. So each ring
// loses its descriptor, and what libuv submits to it is done here with plain calls.
#include <linux/io_uring.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"
#include "confine.h"

enum { MAX_RINGS = 64, LIBUV_ENTRIES = 256 };

static struct ring {
  int fd;
  char *shared;
  struct io_uring_sqe *submissions;
} rings[MAX_RINGS];
static int count;
static struct io_uring_params layout;

#define WORD(ring, offset) (*(uint32_t *)((ring)->shared + layout.offset))

int enter_retired_ring(int fd) {
  struct ring *ring = rings;
  while (ring < rings + count && ring->fd != fd) ring++;
  if (ring == rings + count) return -EPERM;
  struct io_uring_cqe *results = (void *)(ring->shared + layout.cq_off.cqes);
  int done = 0;
  for (; WORD(ring, sq_off.head) != WORD(ring, sq_off.tail); done++) {
    struct io_uring_sqe *job = &ring->submissions[WORD(ring, sq_off.head)++ % layout.sq_entries];
    int result = job->opcode == IORING_OP_EPOLL_CTL
                     ? or_errno(epoll_ctl(job->fd, job->len, job->off, (void *)job->addr))
                     : -EPERM;
    results[WORD(ring, cq_off.tail)++ % layout.cq_entries] =
        (struct io_uring_cqe){.user_data = job->user_data, .res = result};
  }
  return done;
}

// ringRetire(fd) maps a ring. The caller then puts another file in the descriptor's place.
EXPORT(ringRetire, 1) {
  if (count == MAX_RINGS) return from_word(env, -EMFILE);
  if (layout.sq_entries == 0) {
    // Only making a ring tells where its parts are, and that is the same for all of one size.
    int model = syscall(SYS_io_uring_setup, LIBUV_ENTRIES, &layout);
    if (model < 0) return from_word(env, -errno);
    close(model);
  }
  int fd = to_word(env, argv[0]), access = PROT_READ | PROT_WRITE;
  size_t size = layout.cq_off.cqes + layout.cq_entries * sizeof(struct io_uring_cqe);
  void *shared = mmap(NULL, size, access, MAP_SHARED, fd, IORING_OFF_SQ_RING);
  size = layout.sq_entries * sizeof(struct io_uring_sqe);
  void *submissions = mmap(NULL, size, access, MAP_SHARED, fd, IORING_OFF_SQES);
  if (shared == MAP_FAILED || submissions == MAP_FAILED) return from_word(env, -errno);
  rings[count++] = (struct ring){fd, shared, submissions};
  return from_word(env, 0);
}
