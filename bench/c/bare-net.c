// Network system calls with no device. Each command goes on for MILLISECONDS, or with 0 until it is
// stopped, and prints its rates and CPU time: bare-net COMMAND BYTES MILLISECONDS
//   tap-read, tap-write   the TAP bench0; what is written is the frame in descriptor 3
//   flood                 datagrams to the guest's address
//   sink                  only holds open the port that the guest's datagrams go to
//   read, write           descriptor 3
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum {
  GIVEN_FD = 3,
  PORT = 9,
  HEADER_BYTES = 12,
  CALLS_PER_LOOK = 16,
  WARM_UP_MS = 500,
  MAX_COPIES = 128
};
// A TAP's frames go round as much memory as a guest's buffers take.
static char pool[1 << 20];
static size_t copies = 1;

static long must(long result, const char *what) {
  if (result >= 0) return result;
  perror(what);
  exit(1);
}

static double seconds(clockid_t clock) {
  struct timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec + time.tv_nsec * 1e-9;
}

static int open_tap(void) {
  int fd = must(open("/dev/net/tun", O_RDWR), "open");
  struct ifreq request = {.ifr_name = "bench0", .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR};
  must(ioctl(fd, TUNSETIFF, &request), "TUNSETIFF");
  must(ioctl(fd, TUNSETVNETHDRSZ, &(int){HEADER_BYTES}), "TUNSETVNETHDRSZ");
  must(ioctl(fd, TUNSETOFFLOAD, TUN_F_CSUM), "TUNSETOFFLOAD");
  return fd;
}

static int open_udp(int floods) {
  int fd = must(socket(AF_INET, SOCK_DGRAM, 0), "socket");
  struct sockaddr_in address = {
      AF_INET, htons(PORT), {inet_addr(floods ? "10.9.0.2" : "10.9.0.1")}, {0}};
  struct sockaddr *generic = (struct sockaddr *)&address;
  must(floods ? connect(fd, generic, sizeof address) : bind(fd, generic, sizeof address),
       "address");
  return fd;
}

static void loop(int fd, int writes, size_t length, long milliseconds, int reports) {
  double start = seconds(CLOCK_MONOTONIC), cpu = seconds(CLOCK_PROCESS_CPUTIME_ID), calls = 0,
         bytes = 0;
  while (!milliseconds || seconds(CLOCK_MONOTONIC) - start < milliseconds * 1e-3) {
    for (int i = 0; i < CALLS_PER_LOOK; i++, calls++) {
      char *buffer = pool + (size_t)calls % copies * length;
      long count = writes ? write(fd, buffer, length) : read(fd, buffer, length);
      errno = count ? errno : EPIPE;
      bytes += must(count ? count : -1, writes ? "write" : "read");
    }
  }
  double elapsed = seconds(CLOCK_MONOTONIC) - start;
  cpu = seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu;
  if (reports)
    printf("{\"perSecond\":%f,\"bytes\":%f,\"cpuUs\":%f}\n", calls / elapsed, bytes / elapsed,
           cpu / calls * 1e6);
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  const char *command = argv[1];
  int fd = GIVEN_FD, floods = !strcmp(command, "flood"),
      writes = floods || strstr(command, "write");
  if (!strcmp(command, "sink")) return open_udp(0), pause();
  if (floods) fd = open_udp(1);
  size_t length = atol(argv[2]);
  if (strstr(command, "tap")) {
    copies = sizeof pool / length < MAX_COPIES ? sizeof pool / length : MAX_COPIES;
    for (size_t i = 0; i < copies; i++)
      must(pread(GIVEN_FD, pool + i * length, length, 0), "frame");
    fd = open_tap();
  }
  must(fcntl(fd, F_SETFL, 0), "fcntl");
  loop(fd, writes, length, WARM_UP_MS, 0);
  loop(fd, writes, length, atol(argv[3]), 1);
}
