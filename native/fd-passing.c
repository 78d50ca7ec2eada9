// Messages that carry descriptors (SCM_RIGHTS). Neither call blocks.
#include <string.h>
#include <sys/socket.h>

#include "addon.h"

enum { MAX_FDS = 253 };  // the kernel's SCM_MAX_FD

union control {
  struct cmsghdr header;
  char bytes[CMSG_SPACE(MAX_FDS * sizeof(int))];
};

static struct iovec array_of(napi_env env, napi_value value) {
  struct iovec array = {0};
  napi_get_typedarray_info(env, value, NULL, &array.iov_len, &array.iov_base, NULL, NULL);
  return array;
}

// sendWithFds(socket, bytes: Uint8Array, fds: Int32Array) gives the bytes sent.
EXPORT(sendWithFds, 3) {
  struct iovec bytes = array_of(env, argv[1]), fds = array_of(env, argv[2]);
  if (fds.iov_len > MAX_FDS) return from_word(env, -EINVAL);
  union control control = {0};
  struct msghdr message = {.msg_iov = &bytes, .msg_iovlen = 1};
  if (fds.iov_len) {
    size_t size = fds.iov_len * sizeof(int);
    control.header.cmsg_len = CMSG_LEN(size);
    control.header.cmsg_level = SOL_SOCKET;
    control.header.cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(&control.header), fds.iov_base, size);
    message.msg_control = &control;
    message.msg_controllen = CMSG_SPACE(size);
  }
  int socket = to_word(env, argv[0]);
  return from_word(env, or_errno(sendmsg(socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL)));
}

// receiveWithFds(socket, bytes: Uint8Array, out: Int32Array) gives the bytes received. `out` gets
// the count of descriptors, whether any were dropped, and then the descriptors.
EXPORT(receiveWithFds, 3) {
  struct iovec bytes = array_of(env, argv[1]), out = array_of(env, argv[2]);
  if (out.iov_len < MAX_FDS + 2) return from_word(env, -EINVAL);
  union control control;
  struct msghdr message = {.msg_iov = &bytes, .msg_iovlen = 1};
  message.msg_control = &control;
  message.msg_controllen = sizeof control;
  ssize_t received = recvmsg(to_word(env, argv[0]), &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (received < 0) return from_word(env, -errno);
  int *words = out.iov_base;
  words[0] = 0;
  words[1] = !!(message.msg_flags & MSG_CTRUNC);
  for (struct cmsghdr *c = CMSG_FIRSTHDR(&message); c; c = CMSG_NXTHDR(&message, c)) {
    if (c->cmsg_level != SOL_SOCKET || c->cmsg_type != SCM_RIGHTS) continue;
    size_t size = c->cmsg_len - CMSG_LEN(0);
    memcpy(words + 2 + words[0], CMSG_DATA(c), size);
    words[0] += size / sizeof(int);
  }
  return from_word(env, received);
}
