// Messages between a device and its warden: some bytes, and at most one descriptor.
#pragma once
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

// A request is one of these and then its subject (src/sys/confine/warden.ts has the same list).
// Rules come first, and get no reply. The others get an int: 0, or -errno.
enum request {
  RULE_SOCKET_FILE = 's',  // a path to remove at the end
  RULE_FOLDER = 'd',       // a folder to empty and remove at the end
  RULE_OWN_FILE = 'f',     // a path that the device may have removed
  RULE_UNIX = 'u',         // a path to connect to, which may end in *
  RULE_TCP = 't',          // a port to connect to, in decimal, or *
  RULE_CLIENTS = 'm',      // the socket whose clients may name their files by path
  RULE_PROCESS = 'p',      // with a pidfd: the process that must not outlive its owner
  SEAL = '.',              // no more rules
  CONNECT = 'C',           // with a socket: a struct sockaddr
  OPEN = 'O',              // with a client's connection: a path. The reply has the file
  REMOVE = 'R',            // a path
};

// What the warden answers when no rule allows a request.
enum { REFUSED = -EPERM };

union one_fd {
  struct cmsghdr header;
  char bytes[CMSG_SPACE(sizeof(int))];
};

static inline ssize_t send_message(int socket, struct iovec *parts, int count, int fd, int flags) {
  union one_fd control = {.header = {.cmsg_len = CMSG_LEN(sizeof fd),
                                     .cmsg_level = SOL_SOCKET,
                                     .cmsg_type = SCM_RIGHTS}};
  memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
  struct msghdr message = {.msg_iov = parts, .msg_iovlen = count, .msg_control = &control};
  message.msg_controllen = fd < 0 ? 0 : sizeof control;
  ssize_t sent;
  do sent = sendmsg(socket, &message, flags | MSG_NOSIGNAL);
  while (sent < 0 && errno == EINTR);
  return sent;
}

static inline ssize_t receive_message(int socket, void *into, size_t size, int *fd) {
  union one_fd control = {0};
  struct iovec part = {into, size};
  struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1, .msg_control = &control};
  // With the padding left out, the kernel drops any descriptors past the first.
  message.msg_controllen = CMSG_LEN(sizeof *fd);
  ssize_t received;
  do received = recvmsg(socket, &message, MSG_CMSG_CLOEXEC);
  while (received < 0 && errno == EINTR);
  *fd = -1;
  if (received >= 0 && control.header.cmsg_type == SCM_RIGHTS)
    memcpy(fd, CMSG_DATA(&control.header), sizeof *fd);
  return received;
}
