// The handler of the calls that the seccomp filter traps. It is a convenience and no barrier: the
// kernel has refused the call already. It passes `connect` to the warden, and reports denials.
#include <signal.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <ucontext.h>
#include <unistd.h>

#include "addon.h"
#include "confine.h"
#include "warden/message.h"

#if defined(__x86_64__)
#define RESULT(machine) (machine)->gregs[REG_RAX]
#define ARGUMENTS(machine) \
  { (machine)->gregs[REG_RDI], (machine)->gregs[REG_RSI], (machine)->gregs[REG_RDX] }
#elif defined(__aarch64__)
#define RESULT(machine) (machine)->regs[0]
#define ARGUMENTS(machine) \
  { (machine)->regs[0], (machine)->regs[1], (machine)->regs[2] }
#else
#error "Belltrap runs on x86-64 and AArch64"
#endif

enum { FROM_SECCOMP = 1 };

// src/sys/confine/denials.ts declares the same layout.
struct denial {
  uint32_t number, first, second;
  struct sockaddr_un address;
} __attribute__((packed));

static int reports = -1;

static void on_trap(__attribute__((unused)) int signal, siginfo_t *info, void *context) {
  if (info->si_code != FROM_SECCOMP) return;
  mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
  uint64_t a[3] = ARGUMENTS(machine);
  struct denial denial = {.number = info->si_syscall, .first = a[0], .second = a[1]};
  int saved = errno, result = -EPERM;
  if (denial.number == SYS_io_uring_enter) result = enter_retired_ring(a[0]);
  if (denial.number == SYS_connect) {
    size_t length = (socklen_t)a[2];
    result = ask_warden(CONNECT, (void *)a[1], length, a[0]);
    if (result == REFUSED && length <= sizeof denial.address)
      memcpy(&denial.address, (void *)a[1], length);
  }
  if (result == -EPERM) send(reports, &denial, sizeof denial, MSG_DONTWAIT | MSG_NOSIGNAL);
  RESULT(machine) = result;
  errno = saved;
}

// trapInstall(the socket for reports)
EXPORT(trapInstall, 1) {
  reports = to_word(env, argv[0]);
  struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
  return from_word(env, or_errno(sigaction(SIGSYS, &action, NULL)));
}
