// The other end of the network tests' connections. Only a guest runs its vsock commands.
#include <arpa/inet.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

// It needs <sys/socket.h> first.
#include <linux/vm_sockets.h>

enum { WORDS = 1 << 17, MAX_CONNECTIONS = 64, MESSAGE_BYTES = 20000 };
static uint64_t block[WORDS];

static long must(long result, const char *what) {
  if (result >= 0) return result;
  perror(what);
  exit(1);
}

// Reads until `bytes` is full or the stream ends.
static size_t fill(int fd, void *bytes, size_t room) {
  size_t done = 0;
  for (long count;
       done < room && (count = must(read(fd, (char *)bytes + done, room - done), "read"));)
    done += count;
  return done;
}

static void drain(int fd, const void *bytes, size_t length) {
  for (size_t done = 0; done < length;)
    done += must(write(fd, (const char *)bytes + done, length - done), "write");
}

static int open_socket(int listens, const void *address, socklen_t size) {
  int family = ((const struct sockaddr *)address)->sa_family;
  int fd = must(socket(family, SOCK_STREAM, 0), "socket");
  if (!listens) {
    // A guest that is emulated twice over needs more than vsock's two seconds.
    if (family == AF_VSOCK)
      setsockopt(fd, AF_VSOCK, SO_VM_SOCKETS_CONNECT_TIMEOUT, &(struct timeval){60, 0},
                 sizeof(struct timeval));
    must(connect(fd, address, size), "connect");
    return fd;
  }
  must(bind(fd, address, size), "bind");
  must(listen(fd, MAX_CONNECTIONS), "listen");
  return fd;
}

static int vsock(int listens, const char *port) {
  struct sockaddr_vm address = {.svm_family = AF_VSOCK, .svm_port = atoi(port)};
  address.svm_cid = listens ? VMADDR_CID_ANY : VMADDR_CID_HOST;
  return open_socket(listens, &address, sizeof address);
}

static int tcp(int listens, const char *ip) {
  struct sockaddr_in address = {AF_INET, htons(5000), {inet_addr(ip)}, {0}};
  return open_socket(listens, &address, sizeof address);
}

// Sends so many MiB, or with 0 receives. Prints their length and a sum that depends on their order.
static void transfer(int fd, int mebibytes) {
  uint64_t sum = 0, weighted = 0, length = 0, state = getpid();
  for (int sent = 0; !mebibytes || sent < mebibytes; sent++) {
    size_t count = mebibytes ? sizeof block : fill(fd, block, sizeof block);
    if (!count) break;
    for (size_t i = 0; i < count / sizeof *block; i++) {
      if (mebibytes) block[i] = state = state * 6364136223846793005u + 1;
      weighted += sum += block[i];
    }
    if (mebibytes) drain(fd, block, count);
    length += count;
  }
  printf("%lu:%lx\n", length, weighted);
}

// tcp-serve IP MIB and tcp-dial IP MIB: MIB go to the server, and then as many come back.
static void exchange(int serves, const char *ip, int mebibytes) {
  int fd = tcp(serves, ip);
  if (serves) fd = must(accept(fd, 0, 0), "accept");
  transfer(fd, serves ? 0 : mebibytes);
  if (!serves) must(shutdown(fd, SHUT_WR), "shutdown");
  transfer(fd, serves ? mebibytes : 0);
}

// echo PORT N: waits for N connections, and sends each what it got before its half-close.
static void echo(int listener, int count) {
  int fds[MAX_CONNECTIONS];
  puts("listening");
  fflush(stdout);
  for (int i = 0; i < count; i++) fds[i] = must(accept(listener, 0, 0), "accept");
  for (int i = 0; i < count; i++) {
    drain(fds[i], block, fill(fds[i], block, sizeof block));
    close(fds[i]);
  }
}

// dial PORT N: opens N connections, and expects each message back after its half-close.
static void dial(const char *port, int count) {
  static char message[MESSAGE_BYTES];
  int fds[MAX_CONNECTIONS];
  for (int i = 0; i < count; i++) fds[i] = vsock(0, port);
  for (int i = 0; i < count; i++) {
    drain(fds[i], memset(message, i, sizeof message), sizeof message);
    must(shutdown(fds[i], SHUT_WR), "shutdown");
  }
  for (int i = 0; i < count; i++) {
    memset(message, i, sizeof message);
    size_t length = fill(fds[i], block, sizeof block);
    errno = EBADMSG;
    must(length == sizeof message && !memcmp(block, message, length) ? 0 : -1, "reply");
  }
}

// exec PORT COMMAND...: gives one connection to a server that speaks on its standard streams.
static void serve_with(int listener, char **command) {
  puts("listening");
  fflush(stdout);
  int fd = must(accept(listener, 0, 0), "accept");
  dup2(fd, 0);
  dup2(fd, 1);
  must(execvp(*command, command), *command);
}

// hold PORT: sends a byte, blocks in a read, and prints how that ends.
static void hold(int fd) {
  drain(fd, block, 1);
  puts(read(fd, block, 1) < 0 ? strerror(errno) : "no error");
}

int main(int argc, char **argv) {
  if (argc < 3) return 2;
  const char *command = argv[1];
  int count = argc > 3 ? atoi(argv[3]) : 0;
  if (!strcmp(command, "tcp-serve")) exchange(1, argv[2], count);
  if (!strcmp(command, "tcp-dial")) exchange(0, argv[2], count);
  if (!strcmp(command, "echo")) echo(vsock(1, argv[2]), count);
  if (!strcmp(command, "dial")) dial(argv[2], count);
  if (!strcmp(command, "exec")) serve_with(vsock(1, argv[2]), argv + 3);
  if (!strcmp(command, "hold")) hold(vsock(0, argv[2]));
}
