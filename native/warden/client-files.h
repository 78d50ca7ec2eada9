#pragma once

// Opens a regular file for reading and writing, if the process at the other end of `connection`
// can write to it already: it has it open so, or mapped. Gives the descriptor, or -errno.
int open_client_file(int connection, const char *path);
