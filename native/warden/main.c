// The warden: a small process beside a confined device. It does for the device, by rules that were
// fixed beforehand, what no kernel filter can allow narrowly enough, and it clears up after it.
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "client-files.h"
#include "message.h"

// The device asks on the first. The owner, who may be the device, holds the second's other end.
enum { REQUESTS = 3, OWNER = 4 };
enum { GRACE_MS = 3000, REQUEST_SECONDS = 5 };

struct rule {
  struct rule *next;
  char kind;
  int file;  // keeps the inode's number from being used again
  char subject[];
};

static struct rule *rules;
static int process = -1;
static bool sealed;

static void add_rule(char kind, const char *subject) {
  struct rule *rule = malloc(sizeof *rule + strlen(subject) + 1);
  if (!rule) return;
  bool removes = kind == RULE_SOCKET_FILE || kind == RULE_OWN_FILE;
  *rule = (struct rule){rules, kind, removes ? open(subject, O_PATH | O_NOFOLLOW) : -1};
  strcpy(rule->subject, subject);
  rules = rule;
}

static bool matches(const struct rule *rule, const char *text) {
  size_t length = strlen(rule->subject);
  if (rule->kind != RULE_UNIX || length == 0 || rule->subject[length - 1] != '*')
    return !strcmp(rule->subject, text);
  return !strncmp(rule->subject, text, length - 1) && !strchr(text + length - 1, '/');
}

static struct rule *find_rule(char kind, const char *text) {
  struct rule *rule = rules;
  while (rule && !(rule->kind == kind && matches(rule, text))) rule = rule->next;
  return rule;
}

static bool allows_port(int port) {
  for (struct rule *rule = rules; rule; rule = rule->next)
    if (rule->kind == RULE_TCP && (rule->subject[0] == '*' || atoi(rule->subject) == port))
      return true;
  return false;
}

static int connect_for(int socket, const void *subject, size_t length) {
  union {
    struct sockaddr any;
    struct sockaddr_un local;
    struct sockaddr_in inet;  // IPv6 has its port in the same place
    char with_terminator[sizeof(struct sockaddr_un) + 1];
  } address;
  if (length > sizeof address.local) return -EINVAL;
  memset(&address, 0, sizeof address);
  memcpy(&address, subject, length);
  int family = address.any.sa_family;
  bool allowed = family == AF_UNIX ? find_rule(RULE_UNIX, address.local.sun_path) != NULL
                                   : (family == AF_INET || family == AF_INET6) &&
                                         allows_port(ntohs(address.inet.sin_port));
  if (!allowed) return REFUSED;
  return connect(socket, &address.any, length) ? (errno == EINTR ? -ETIMEDOUT : -errno) : 0;
}

static int open_for(int connection, const char *path) {
  struct sockaddr_un local = {0};
  // An accepted connection has its listener's name, and a confined device cannot bind another.
  if (getsockname(connection, (struct sockaddr *)&local, &(socklen_t){sizeof local}) ||
      local.sun_family != AF_UNIX || !find_rule(RULE_CLIENTS, local.sun_path))
    return REFUSED;
  return open_client_file(connection, path);
}

// Leaves alone a file that has taken the place of the rule's.
static int remove_file(const struct rule *rule) {
  struct stat then, now;
  if (!rule) return REFUSED;
  if (fstat(rule->file, &then) || lstat(rule->subject, &now)) return -ENOENT;
  if (then.st_dev != now.st_dev || then.st_ino != now.st_ino) return -ENOENT;
  return unlink(rule->subject) ? -errno : 0;
}

static void remove_folder(const char *path) {
  DIR *folder = opendir(path);
  if (!folder) return;
  for (struct dirent *entry; (entry = readdir(folder));) unlinkat(dirfd(folder), entry->d_name, 0);
  closedir(folder);
  rmdir(path);
}

static void answer(char kind, const char *subject, size_t length, int fd) {
  int result = REFUSED, opened = -1;
  // A connection may block, and the owner must not go unwatched for long.
  alarm(REQUEST_SECONDS);
  if (kind == CONNECT) result = connect_for(fd, subject, length);
  if (kind == REMOVE) result = remove_file(find_rule(RULE_OWN_FILE, subject));
  if (kind == OPEN) result = opened = open_for(fd, subject);
  alarm(0);
  if (result > 0) result = 0;
  send_message(REQUESTS, &(struct iovec){&result, sizeof result}, 1, opened, MSG_DONTWAIT);
  if (opened >= 0) close(opened);
}

// False once no more requests can come.
static bool serve(void) {
  char text[1 + PATH_MAX + 1];
  int fd;
  ssize_t length = receive_message(REQUESTS, text, sizeof text - 1, &fd);
  if (length <= 0) return false;
  text[length] = '\0';
  if (sealed)
    answer(text[0], text + 1, length - 1, fd);
  else if (text[0] == SEAL)
    sealed = true;
  else if (text[0] == RULE_PROCESS)
    process = dup(fd);
  else
    add_rule(text[0], text + 1);
  if (fd >= 0) close(fd);
  return true;
}

static int64_t now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000ll + time.tv_nsec / 1000000;
}

// Serves until `end` is readable, or for `limit_ms` if that is not negative. Gives whether it is.
static bool serve_until(int end, int limit_ms) {
  static bool open = true;
  for (int64_t deadline = now_ms() + limit_ms; limit_ms < 0 || now_ms() < deadline;) {
    struct pollfd fds[] = {{end, POLLIN, 0}, {open ? REQUESTS : -1, POLLIN, 0}};
    poll(fds, 2, limit_ms < 0 ? -1 : GRACE_MS / 10);
    if (fds[1].revents) open = serve();
    // Rules that are still waiting may name files to remove.
    if (fds[0].revents && (sealed || !fds[1].revents)) return true;
  }
  return false;
}

static void interrupt(__attribute__((unused)) int signal) {}

int main(void) {
  sigaction(SIGALRM, &(struct sigaction){.sa_handler = interrupt}, NULL);
  // Whatever stops a whole service must leave the warden time to clear up.
  signal(SIGTERM, SIG_IGN);
  syscall(SYS_close_range, OWNER + 1, ~0u, 0);
  serve_until(OWNER, -1);
  // A device that is well sees that its owner has gone, and stops in good order.
  if (process >= 0 && !serve_until(process, GRACE_MS)) {
    syscall(SYS_pidfd_send_signal, process, SIGKILL, NULL, 0);
    serve_until(process, GRACE_MS);
  }
  for (struct rule *rule = rules; rule; rule = rule->next) {
    if (rule->kind == RULE_SOCKET_FILE) remove_file(rule);
    if (rule->kind == RULE_FOLDER) remove_folder(rule->subject);
  }
  return 0;
}
