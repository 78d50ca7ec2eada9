// Network system calls with no device. Each command goes on for MILLISECONDS, or with 0 until it is
// stopped, and prints calls and bytes a second: bare-net COMMAND BYTES MILLISECONDS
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

enum { GIVEN_FD = 3, PORT = 9, HEADER_BYTES = 12, CALLS_PER_LOOK = 16, WARM_UP_MS = 500 };
static char buffer[1 << 17];

static long must(long result, const char *what) {
  if (result >= 0) return result;
  perror(what);
  exit(1);
}

static double seconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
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
  double start = seconds(), calls = 0, bytes = 0;
  while (!milliseconds || seconds() - start < milliseconds * 1e-3) {
    for (int i = 0; i < CALLS_PER_LOOK; i++, calls++) {
      long count = writes ? write(fd, buffer, length) : read(fd, buffer, length);
      errno = count ? errno : EPIPE;
      bytes += must(count ? count : -1, writes ? "write" : "read");
    }
  }
  double elapsed = seconds() - start;
  if (reports) printf("{\"perSecond\":%f,\"bytes\":%f}\n", calls / elapsed, bytes / elapsed);
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  const char *command = argv[1];
  int fd = GIVEN_FD, floods = !strcmp(command, "flood"),
      writes = floods || strstr(command, "write");
  if (!strcmp(command, "sink")) return open_udp(0), pause();
  if (floods) fd = open_udp(1);
  if (!strcmp(command, "tap-write")) must(pread(GIVEN_FD, buffer, sizeof buffer, 0), "frame");
  if (strstr(command, "tap")) fd = open_tap();
  must(fcntl(fd, F_SETFL, 0), "fcntl");
  loop(fd, writes, atol(argv[2]), WARM_UP_MS, 0);
  loop(fd, writes, atol(argv[2]), atol(argv[3]), 1);
}
