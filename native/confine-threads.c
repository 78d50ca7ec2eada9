// Privileges and Landlock belong to a thread, so each thread is signalled to give up its own.
#include <dirent.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "addon.h"

// One of Node's threads blocks every signal that it can. The C library keeps this one for calls
// such as setuid, and lets no thread block it.
enum { UNBLOCKABLE = 33, KERNEL_SIGSET_BYTES = 8, MAX_THREADS = 4096 };
enum { PF_IO_WORKER = 0x10, PATIENCE_MS = 60000, NAP_MS = 10 };

static struct {
  pid_t id;
  atomic_bool done;
} threads[MAX_THREADS];
static atomic_int count, failure;
static int ruleset;
static sem_t progress;

static void restrict_self(void) {
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct none[2] = {0};
  // Only a privileged thread can shrink its bounding set, and only there does it matter.
  for (int capability = 0; prctl(PR_CAPBSET_DROP, capability, 0, 0, 0) == 0;) capability++;
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || syscall(SYS_capset, &header, none) ||
      (ruleset >= 0 && syscall(SYS_landlock_restrict_self, ruleset, 0)))
    failure = errno;
}

static int index_of(pid_t id) {
  for (int i = 0; i < count; i++)
    if (threads[i].id == id) return i;
  return -1;
}

static void on_signal(__attribute__((unused)) int signal) {
  int saved = errno, index = index_of(syscall(SYS_gettid));
  restrict_self();
  if (index >= 0) threads[index].done = true;
  sem_post(&progress);
  errno = saved;
}

// io_uring's workers run no code of ours, and take no signals.
static bool is_kernel_worker(pid_t id) {
  char text[512] = "";
  unsigned flags = 0;
  snprintf(text, sizeof text, "/proc/self/task/%d/stat", id);
  int fd = open(text, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return false;
  const char *fields = read(fd, text, sizeof text - 1) > 0 ? strrchr(text, ')') : NULL;
  if (fields) sscanf(fields, ") %*c %*d %*d %*d %*d %*d %u", &flags);
  close(fd);
  return flags & PF_IO_WORKER;
}

// Signals the threads that have not been signalled yet. Gives how many there were.
static int signal_new_threads(void) {
  DIR *tasks = opendir("/proc/self/task");
  if (!tasks) return -errno;
  int before = count, self = syscall(SYS_gettid);
  for (struct dirent *entry; (entry = readdir(tasks)) && count < MAX_THREADS;) {
    pid_t id = atoi(entry->d_name);
    if (id == 0 || id == self || index_of(id) >= 0 || is_kernel_worker(id)) continue;
    threads[count].id = id;
    count++;
    syscall(SYS_tgkill, getpid(), id, UNBLOCKABLE);
  }
  closedir(tasks);
  return count == MAX_THREADS ? -EAGAIN : count - before;
}

static int await_threads(void) {
  for (int i = 0, waited_ms = 0; i < count; i++) {
    // A thread may end before it takes the signal.
    while (!threads[i].done && syscall(SYS_tgkill, getpid(), threads[i].id, 0) == 0) {
      struct timespec end;
      clock_gettime(CLOCK_REALTIME, &end);
      end.tv_nsec += NAP_MS * 1000000;
      end.tv_sec += end.tv_nsec / 1000000000;
      end.tv_nsec %= 1000000000;
      if (sem_timedwait(&progress, &end) && (waited_ms += NAP_MS) > PATIENCE_MS) return -ETIMEDOUT;
    }
  }
  return 0;
}

// restrictThreads(ruleset, or -1 for no Landlock). After a failure the process must not go on.
EXPORT(restrictThreads, 1) {
  ruleset = to_word(env, argv[0]);
  sem_init(&progress, 0, 0);
  // The library refuses a handler for its own signal, so one is made for another and copied over.
  struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART}, borrowed;
  uint64_t ours[8], theirs[8];
  sigaction(SIGSYS, &action, &borrowed);
  syscall(SYS_rt_sigaction, SIGSYS, NULL, ours, KERNEL_SIGSET_BYTES);
  sigaction(SIGSYS, &borrowed, NULL);
  syscall(SYS_rt_sigaction, UNBLOCKABLE, ours, theirs, KERNEL_SIGSET_BYTES);
  // A thread may make another before it is restricted, so look until there are no more.
  int result;
  while ((result = signal_new_threads()) > 0 && (result = await_threads()) == 0) continue;
  if (result < 0) return from_word(env, result);
  syscall(SYS_rt_sigaction, UNBLOCKABLE, theirs, NULL, KERNEL_SIGSET_BYTES);
  restrict_self();
  return from_word(env, -failure);
}

// eraseVariable(name, NUL-terminated) also wipes the value, which unsetenv leaves in memory.
EXPORT(eraseVariable, 1) {
  const char *name = (const char *)(intptr_t)to_word(env, argv[0]);
  char *value = getenv(name);
  if (value) explicit_bzero(value, strlen(value));
  return from_word(env, or_errno(unsetenv(name)));
}
