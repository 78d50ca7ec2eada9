// System calls, by number.
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"

static const struct {
  const char *name;
  long number;
} table[] = {
#include "syscall-table.h"
};
enum { TABLE_SIZE = sizeof table / sizeof *table };

EXPORT(syscall, 7) {
  int64_t a[7];
  for (int i = 0; i < 7; i++) a[i] = to_word(env, argv[i]);
  return from_word(env, or_errno(syscall(a[0], a[1], a[2], a[3], a[4], a[5], a[6])));
}

// The same, on seven numbers. The result replaces the first.
EXPORT_STAGED(stagedSyscall) {
  int64_t a[7];
  for (int i = 0; i < 7; i++) a[i] = __builtin_fabs(numbers[i]) < 0x1p63 ? numbers[i] : 0;
  numbers[0] = or_errno(syscall(a[0], a[1], a[2], a[3], a[4], a[5], a[6]));
}

// The number of the call with this name, or -1 if this architecture has none.
EXPORT(syscallNumber, 1) {
  char name[64] = "";
  napi_get_value_string_latin1(env, argv[0], name, sizeof name, NULL);
  for (int i = 0; i < TABLE_SIZE; i++)
    if (!strcmp(table[i].name, name)) return from_word(env, table[i].number);
  return from_word(env, -1);
}

EXPORT(syscallName, 1) {
  int64_t number = to_word(env, argv[0]);
  napi_value name = NULL;
  for (int i = 0; i < TABLE_SIZE && !name; i++)
    if (table[i].number == number)
      napi_create_string_latin1(env, table[i].name, NAPI_AUTO_LENGTH, &name);
  return name;
}
