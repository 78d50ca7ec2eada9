// Which system calls a confined device may make.
import type { DeviceAccess } from '../../device/access.js';
import { type Condition, type SeccompRule, Verdict } from '../../sys/confine/seccomp.js';
import { errno } from '../../sys/syscall.js';

const words = (text: string): string[] => text.trim().split(/\s+/);

/** These touch only the process itself, what it has open, or paths that Landlock checks. */
const ALWAYS = words(`
  read write readv writev pread64 pwrite64 preadv pwritev preadv2 pwritev2 lseek close
  fsync fdatasync sync_file_range syncfs fallocate ftruncate fadvise64 readahead flock
  copy_file_range sendfile splice dup dup2 dup3 pipe pipe2 memfd_create
  open openat openat2 getdents64 getcwd fstat fstatfs statfs stat lstat newfstatat statx
  access faccessat faccessat2 readlink readlinkat fgetxattr flistxattr
  epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2 poll ppoll select pselect6 eventfd2
  timerfd_create timerfd_settime timerfd_gettime inotify_init1 inotify_rm_watch
  accept accept4 recvfrom recvmsg recvmmsg shutdown getsockname getpeername getsockopt setsockopt
  brk mmap munmap mremap mprotect madvise msync mincore membarrier pkey_mprotect pkey_free
  futex set_robust_list set_tid_address rseq sched_yield sched_getaffinity sched_getparam
  sched_getscheduler sched_get_priority_min sched_get_priority_max getpriority getcpu
  rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack restart_syscall wait4 exit exit_group
  clock_gettime clock_getres clock_nanosleep nanosleep gettimeofday time times
  getpid getppid gettid getuid geteuid getgid getegid getresuid getresgid getgroups capget
  getrandom getrlimit getrusage sysinfo uname umask`);

/** For a device that declares somewhere to write. */
const CHANGE_FILES = words(`
  creat mkdir mkdirat mknod mknodat rmdir unlink unlinkat rename renameat renameat2 link linkat
  symlink symlinkat truncate`);
/** Landlock does not check these, so they come only with a folder to write in. */
const CHANGE_ATTRIBUTES = words(`
  chmod fchmod fchmodat fchmodat2 chown fchown lchown fchownat utimensat
  setxattr lsetxattr fsetxattr removexattr lremovexattr fremovexattr`);
const READ_ATTRIBUTES = words('getxattr lgetxattr listxattr llistxattr inotify_add_watch');
/** Libraries try these and do without. `clone3` keeps its flags where a filter cannot see them. */
const ABSENT = words('clone3 io_uring_setup io_uring_register pkey_alloc');

/**
 * TCGETS, TCSETS(W, F), TIOCGPGRP, TIOCOUTQ, TIOCGWINSZ, FIONREAD, FIONBIO, FIO(N)CLEX, TIOCGPTN.
 * TIOCSTI, which types into a terminal, is not here.
 */
const IOCTLS = [
  0x5401, 0x5402, 0x5403, 0x5404, 0x540f, 0x5411, 0x5413, 0x541b, 0x5421, 0x5450, 0x5451,
  0x8004_5430,
];
/** Duplicating, flags, locks, pipe sizes and seals. F_SETOWN, which aims a signal, is not here. */
const FCNTLS = [0, 1, 2, 3, 5, 6, 7, 36, 37, 38, 1030, 1031, 1032, 1033, 1034];
const [F_SETFL, O_ASYNC] = [4, 0o20000];
/** PR_SET_NAME, PR_GET_NAME and PR_SET_VMA. */
const PRCTLS = [15, 16, 0x5356_4d41];
const [AF_UNIX, AF_INET, AF_INET6, SOCK_STREAM, SOCK_TYPE, IPPROTO_TCP] = [1, 2, 10, 1, 0xf, 6];
const [CLONE_THREAD, CLONE_NAMESPACES] = [0x1_0000, 0x7e02_0000];
/** It makes a send connect. */
const MSG_FASTOPEN = 0x2000_0000;

/** What a policy depends on, besides what the device declares. */
export interface ProcessFacts {
  /** Our own rings, which the kernel limits to reading and writing. */
  readonly ringFds: readonly number[];
  readonly writesFolder: boolean;
}

const is = (argument: number, value: number, mask?: number): Condition => ({
  argument,
  value,
  mask,
});
const allow = (call: string, ...when: Condition[]): SeccompRule => ({
  call,
  when,
  verdict: Verdict.Allow,
});
const quietly = (call: string, number: number): SeccompRule => ({
  call,
  verdict: Verdict.fail(number),
});

/** No rule allows `connect`: it is trapped, and the warden makes it if it was declared. */
function socketRules({ connect = [], tcp = [] }: DeviceAccess): SeccompRule[] {
  const stream = is(1, SOCK_STREAM, SOCK_TYPE);
  const noAddress = [is(4, 0), { ...is(4, 0), high: true }];
  const rules = [
    allow('sendto', is(3, 0, MSG_FASTOPEN), ...noAddress),
    allow('sendmsg', is(2, 0, MSG_FASTOPEN)),
    allow('socketpair', is(0, AF_UNIX), stream),
  ];
  if (connect.length > 0) rules.push(allow('socket', is(0, AF_UNIX), stream));
  if (tcp.length === 0) return rules;
  for (const family of [AF_INET, AF_INET6]) {
    for (const protocol of [0, IPPROTO_TCP])
      rules.push(allow('socket', is(0, family), stream, is(2, protocol)));
  }
  // A look-up tries other kinds of socket first.
  return [...rules, quietly('socket', errno.EPERM)];
}

/** The rules for a device. What they do not name is to be denied and reported. */
export function syscallPolicy(access: DeviceAccess, facts: ProcessFacts): SeccompRule[] {
  const { read = [], write = [], ioctls = [], syscalls = [] } = access;
  const anyArguments = [
    ...ALWAYS,
    ...syscalls,
    ...(read.length + write.length > 0 ? READ_ATTRIBUTES : []),
    ...(write.length > 0 ? CHANGE_FILES : []),
    ...(facts.writesFolder ? CHANGE_ATTRIBUTES : []),
  ];
  return [
    // Only rules with conditions run for each call: the kernel remembers the others' verdicts.
    ...facts.ringFds.map((fd) => allow('io_uring_enter', is(0, fd))),
    ...anyArguments.map((call) => allow(call)),
    ...socketRules(access),
    ...[...ioctls, ...IOCTLS].map((request) => allow('ioctl', is(1, request))),
    ...FCNTLS.map((command) => allow('fcntl', is(1, command))),
    allow('fcntl', is(1, F_SETFL), is(2, 0, O_ASYNC)),
    ...PRCTLS.map((option) => allow('prctl', is(0, option))),
    allow('clone', is(0, CLONE_THREAD, CLONE_THREAD | CLONE_NAMESPACES)),
    allow('kill', is(0, process.pid)),
    allow('tgkill', is(0, process.pid)),
    allow('prlimit64', is(0, 0)),
    allow('sched_setaffinity', is(0, 0)),
    ...ABSENT.map((call) => quietly(call, errno.ENOSYS)),
    // The answer that Landlock would give. Node removes a socket's file when its server closes.
    ...(write.length > 0 ? [] : CHANGE_FILES.map((call) => quietly(call, errno.EACCES))),
  ];
}

/** Whether a denied call would come with a folder to write in. */
export function changesAttributes(call: string): boolean {
  return CHANGE_ATTRIBUTES.includes(call);
}
