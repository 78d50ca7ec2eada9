// A device cannot be believed when it says that a client named a file, so the client is looked at.
#include "client-files.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "message.h"

static bool has_open(pid_t pid, const struct stat *file) {
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/fd", pid);
  DIR *fds = opendir(path);
  if (!fds) return false;
  bool found = false;
  for (struct dirent *entry; !found && (entry = readdir(fds));) {
    // The link's own mode tells how the file was opened.
    struct stat target, link;
    found = !fstatat(dirfd(fds), entry->d_name, &target, 0) && target.st_dev == file->st_dev &&
            target.st_ino == file->st_ino &&
            !fstatat(dirfd(fds), entry->d_name, &link, AT_SYMLINK_NOFOLLOW) &&
            (link.st_mode & S_IRUSR) && (link.st_mode & S_IWUSR);
  }
  closedir(fds);
  return found;
}

static bool has_mapped(pid_t pid, const struct stat *file) {
  char path[64], mode[5];
  snprintf(path, sizeof path, "/proc/%d/maps", pid);
  FILE *maps = fopen(path, "r");
  if (!maps) return false;
  bool found = false;
  unsigned high, low;
  unsigned long long inode;
  while (!found && fscanf(maps, "%*s %4s %*s %x:%x %llu%*[^\n]", mode, &high, &low, &inode) == 4)
    found = !strcmp(mode, "rw-s") && makedev(high, low) == file->st_dev && inode == file->st_ino;
  fclose(maps);
  return found;
}

int open_client_file(int connection, const char *path) {
  struct ucred client;
  if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &client, &(socklen_t){sizeof client}))
    return REFUSED;
  // Held from the check to the opening, so that the path cannot be made to mean another file.
  int handle = open(path, O_PATH), result = REFUSED;
  if (handle < 0) return -errno;
  struct stat file;
  if (!fstat(handle, &file) && S_ISREG(file.st_mode) &&
      (has_open(client.pid, &file) || has_mapped(client.pid, &file))) {
    char again[64];
    snprintf(again, sizeof again, "/proc/self/fd/%d", handle);
    result = open(again, O_RDWR);
    if (result < 0) result = -errno;
  }
  close(handle);
  return result;
}
