/* Preloaded, it makes the kernel look older than 6.1. */
#include <errno.h>
#include <linux/ioctl.h>
#include <mtd/mtd-user.h>
#include <sys/syscall.h>
#include <unistd.h>

int ioctl(int fd, unsigned long request, void *argument) {
    if (request != MEMREAD) return syscall(SYS_ioctl, fd, request, argument);
    if (write(STDERR_FILENO, "[no MEMREAD]\n", 13) > 0) errno = ENOTTY;
    return -1;
}
