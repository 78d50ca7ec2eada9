// The system call with no device: bare-io read|write FILE BYTES MILLISECONDS prints calls a second.
// A write puts back what was there, so the image keeps its stamps.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { STAMP_BYTES = 4096, CALLS_PER_LOOK = 64 };

static double seconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
  if (argc != 5) return 2;
  int writing = !strcmp(argv[1], "write"), fd = open(argv[2], O_RDWR);
  ssize_t bytes = atol(argv[3]), stamps = bytes / STAMP_BYTES;
  uint64_t *buffer = memset(aligned_alloc(STAMP_BYTES, bytes), 0xa5, bytes);
  long places = lseek(fd, 0, SEEK_END) / bytes, calls = 0;
  double start = seconds();
  for (; calls % CALLS_PER_LOOK || seconds() - start < atol(argv[4]) * 1e-3; calls++) {
    long place = lrand48() % places;
    for (long i = 0; writing && i < stamps; i++) buffer[i * STAMP_BYTES / 8] = place * stamps + i;
    off_t offset = place * bytes;
    if ((writing ? pwrite(fd, buffer, bytes, offset) : pread(fd, buffer, bytes, offset)) != bytes)
      return 1;
  }
  printf("%f\n", calls / (seconds() - start));
}
