// What the files that confine a process share. All of it is safe in the handler of SIGSYS.
#pragma once
#include <stddef.h>
#include <stdint.h>

// Asks the warden, and gives 0, the descriptor of its reply, or -errno. `fd` may be -1.
int ask_warden(char request, const void *subject, size_t length, int fd);

// Stands in for io_uring_enter on one of libuv's rings. Gives -EPERM for any other descriptor.
int enter_retired_ring(int fd);
