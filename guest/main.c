// The embedded guest. Its command line takes program=NAME and count=N.
//
// Some hosts interpret ring 0, at about a million instructions a second and with general registers
// only, so it does as little as it can.
#include "programs.h"
#include "virtio.h"

// The start of Xen's struct hvm_start_info.
struct start_info {
  u32 magic, version, flags, module_count;
  const void *modules;
  const char *command_line;
  const void *rsdp;
};

static bool ends_word(char c) { return c == '\0' || c == ' '; }

// What follows `prefix` in `text`, or null.
static const char *after(const char *text, const char *prefix) {
  while (*prefix)
    if (*text++ != *prefix++) return NULL;
  return text;
}

static bool is_word(const char *text, const char *word) {
  const char *rest = after(text, word);
  return rest && ends_word(*rest);
}

static const char *option(const char *line, const char *key, const char *otherwise) {
  for (const char *at = line; at && *at; at++) {
    const char *value = at == line || at[-1] == ' ' ? after(at, key) : NULL;
    if (value) return value;
  }
  return otherwise;
}

static u64 parse_count(const char *text) {
  u64 value = 0;
  for (; !ends_word(*text); text++) {
    if (*text < '0' || *text > '9') fail("count is not a number");
    value = value * 10 + (*text - '0');
  }
  return value;
}

_Noreturn void guest_main(const struct start_info *info) {
  const char *program = option(info->command_line, "program=", "demo");
  u64 count = parse_count(option(info->command_line, "count=", "0"));
  print("hello over the UART\n");
  if (is_word(program, "idle")) idle();
  if (is_word(program, "power-off")) power_off();
  if (is_word(program, "reboot")) reboot();
  if (is_word(program, "triple-fault")) triple_fault();

  interrupts_init();
  if (pci_scan() > 0)
    print("transport: pci\n");
  else if (info->rsdp && mmio_scan(info->rsdp) > 0)
    print("transport: mmio\n");

  if (is_word(program, "demo"))
    demo();
  else if (is_word(program, "disk"))
    exercise_disk(count, true);
  else if (is_word(program, "disk-quiet"))
    exercise_disk(count, false);
  else if (is_word(program, "churn"))
    churn_memory();
  else if (is_word(program, "hot-plug"))
    follow_events();
  else if (is_word(program, "round-trips"))
    time_round_trips(count);
  else
    fail("there is no such program");
  print("done\n");
  power_off();
}
