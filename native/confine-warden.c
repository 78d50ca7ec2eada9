// Starts a warden (see warden/main.c), and asks things of it.
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>

#include "addon.h"
#include "confine.h"
#include "warden/message.h"

static int line = -1;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

// wardenSpawn(program, requests, owner) gives the pid. Both descriptors must be above 4.
EXPORT(wardenSpawn, 3) {
  char *arguments[] = {(char *)(intptr_t)to_word(env, argv[0]), NULL}, *environment[] = {NULL};
  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  for (int fd = 0; fd < 3; fd++)
    posix_spawn_file_actions_addopen(&files, fd, "/dev/null", O_RDWR, 0);
  posix_spawn_file_actions_adddup2(&files, to_word(env, argv[1]), 3);
  posix_spawn_file_actions_adddup2(&files, to_word(env, argv[2]), 4);
  // In a session of its own, it outlives a signal to the whole process group.
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  pid_t pid;
  int error = posix_spawn(&pid, arguments[0], &files, &attributes, arguments, environment);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  return from_word(env, error ? -error : pid);
}

int ask_warden(char request, const void *subject, size_t length, int fd) {
  struct iovec parts[] = {{&request, 1}, {(void *)subject, length}};
  int result = -EPIPE, opened = -1;
  pthread_mutex_lock(&turn);
  if (send_message(line, parts, 2, fd, 0) < 0)
    result = -errno;
  else
    receive_message(line, &result, sizeof result, &opened);
  pthread_mutex_unlock(&turn);
  return opened >= 0 ? opened : result;
}

// wardenUse(socket) says where this process's warden is.
EXPORT(wardenUse, 1) {
  line = to_word(env, argv[0]);
  return NULL;
}

// wardenAsk(request, subject, length, fd)
EXPORT(wardenAsk, 4) {
  const void *subject = (const void *)(intptr_t)to_word(env, argv[1]);
  int request = to_word(env, argv[0]), fd = to_word(env, argv[3]);
  return from_word(env, ask_warden(request, subject, to_word(env, argv[2]), fd));
}
