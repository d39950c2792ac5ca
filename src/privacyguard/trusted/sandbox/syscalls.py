"""The system calls that a sandboxed child may make. Any other fails, as not permitted."""

import errno
import fcntl
import os

import pyseccomp as seccomp
from pyseccomp import EQ, MASKED_EQ, Arg

_CLONE_THREAD = 0x10000
_AT_EMPTY_PATH = 0x1000

_ALWAYS = """
    read readv pread64 write writev lseek close fstat getdents64 poll ppoll select pselect6
    brk mmap munmap mremap mprotect madvise mbind membarrier
    futex sched_yield set_robust_list rseq gettid getpid exit exit_group restart_syscall
    rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack
    clock_gettime clock_getres clock_nanosleep nanosleep gettimeofday time times getrusage
    getrandom getcpu getcwd getuid geteuid getgid getegid sched_getaffinity sysinfo uname
"""


def restrict(*, may_open: bool) -> None:
    """Binds this thread and those that it starts."""
    rules = seccomp.SyscallFilter(seccomp.ERRNO(errno.EPERM))

    def allow(name: str, *conditions: Arg) -> None:
        # Some of these calls exist only on some architectures.
        if seccomp.resolve_syscall(seccomp.system_arch(), name) >= 0:
            rules.add_rule(seccomp.ALLOW, name, *conditions)

    for name in _ALWAYS.split():
        allow(name)

    # Reading only. Landlock doesn't see O_PATH, nor in its early versions O_TRUNC.
    not_reading = os.O_ACCMODE | os.O_CREAT | os.O_TRUNC | os.O_PATH
    if may_open:
        allow("openat", Arg(2, MASKED_EQ, not_reading, 0))
        allow("open", Arg(1, MASKED_EQ, not_reading, 0))
    # This is how the C library asks about an open file. Landlock would let any path through.
    allow("newfstatat", Arg(3, MASKED_EQ, _AT_EMPTY_PATH, _AT_EMPTY_PATH))
    # No locks: one on a library could signal to another run.
    for command in (fcntl.F_GETFD, fcntl.F_SETFD, fcntl.F_GETFL, fcntl.F_DUPFD_CLOEXEC):
        allow("fcntl", Arg(1, EQ, command))

    # Threads, and no process. The flags of clone3 can't be seen, so libc is told to use clone.
    allow("clone", Arg(0, MASKED_EQ, _CLONE_THREAD, _CLONE_THREAD))
    rules.add_rule(seccomp.ERRNO(errno.ENOSYS), "clone3")

    # Only about itself, and it can read its limits but not raise them.
    allow("tgkill", Arg(0, EQ, os.getpid()))
    allow("prlimit64", Arg(0, EQ, 0), Arg(2, EQ, 0))
    rules.load()
