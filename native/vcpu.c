// A thread that enters a KVM vCPU whenever it is told to, and signals an eventfd at each exit.
// What an exit means is decided in JavaScript, which reads the same `kvm_run` page.
#include <linux/kvm.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>

#include "addon.h"

#define KICK_SIGNAL (SIGRTMIN + 1)

// KVM_RUN never returns this.
enum { IN_GUEST = 1 };

struct vcpu {
  int fd, exit_fd;
  volatile struct kvm_run *run;
  pthread_t thread;
  sem_t enter;
  atomic_bool closing;
  atomic_int result;
  int64_t spin_ns;
};

static struct vcpu *vcpu_at(napi_env env, napi_value address) {
  return (struct vcpu *)(intptr_t)to_word(env, address);
}

// The signal is only there to interrupt KVM_RUN.
static void on_kick(__attribute__((unused)) int signal) {}

// Most exits are served sooner than a sleeping thread would wake.
static bool await_entry(struct vcpu *vcpu) {
  for (int64_t end = now_ns() + vcpu->spin_ns; now_ns() < end; sched_yield())
    if (sem_trywait(&vcpu->enter) == 0) return true;
  return sem_wait(&vcpu->enter) == 0;
}

static void *run_vcpu(void *data) {
  struct vcpu *vcpu = data;
  sigset_t blocked;
  sigfillset(&blocked);
  sigdelset(&blocked, KICK_SIGNAL);
  pthread_sigmask(SIG_SETMASK, &blocked, NULL);
  pthread_setname_np(pthread_self(), "vcpu");
  for (;;) {
    if (!await_entry(vcpu)) continue;
    if (vcpu->closing) return NULL;
    int result;
    // EAGAIN: a secondary CPU has just been woken by its start-up interrupt.
    do result = or_errno(ioctl(vcpu->fd, KVM_RUN, 0));
    while (result == -EAGAIN || (result == -EINTR && !vcpu->run->immediate_exit));
    vcpu->result = result;
    eventfd_write(vcpu->exit_fd, 1);
  }
}

// `immediate_exit` covers a signal that arrives just before the thread enters the guest.
static void kick(struct vcpu *vcpu) {
  vcpu->run->immediate_exit = 1;
  pthread_kill(vcpu->thread, KICK_SIGNAL);
}

// Also runs when a worker thread ends with the vCPU still open.
static void close_vcpu(void *data) {
  struct vcpu *vcpu = data;
  vcpu->closing = true;
  kick(vcpu);
  sem_post(&vcpu->enter);
  pthread_join(vcpu->thread, NULL);
  sem_destroy(&vcpu->enter);
  free(vcpu);
}

// vcpuOpen(fd, address of kvm_run, eventfd for exits, nanoseconds to spin for an entry)
EXPORT(vcpuOpen, 4) {
  struct vcpu *vcpu = calloc(1, sizeof *vcpu);
  if (!vcpu) return from_word(env, -ENOMEM);
  vcpu->fd = to_word(env, argv[0]);
  vcpu->run = (struct kvm_run *)(intptr_t)to_word(env, argv[1]);
  vcpu->exit_fd = to_word(env, argv[2]);
  vcpu->spin_ns = to_word(env, argv[3]);
  sem_init(&vcpu->enter, 0, 0);
  sigaction(KICK_SIGNAL, &(struct sigaction){.sa_handler = on_kick}, NULL);
  int error = pthread_create(&vcpu->thread, NULL, run_vcpu, vcpu);
  if (error) {
    free(vcpu);
    return from_word(env, -error);
  }
  napi_add_env_cleanup_hook(env, close_vcpu, vcpu);
  return from_word(env, (intptr_t)vcpu);
}

EXPORT(vcpuEnter, 1) {
  struct vcpu *vcpu = vcpu_at(env, argv[0]);
  vcpu->result = IN_GUEST;
  return from_word(env, or_errno(sem_post(&vcpu->enter)));
}

// What the last KVM_RUN returned, or IN_GUEST.
EXPORT(vcpuResult, 1) { return from_word(env, vcpu_at(env, argv[0])->result); }

EXPORT(vcpuKick, 1) {
  kick(vcpu_at(env, argv[0]));
  return NULL;
}

EXPORT(vcpuClose, 1) {
  struct vcpu *vcpu = vcpu_at(env, argv[0]);
  napi_remove_env_cleanup_hook(env, close_vcpu, vcpu);
  close_vcpu(vcpu);
  return NULL;
}
