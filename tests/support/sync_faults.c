/* Preloaded into the gateway. Files in its working directory make fdatasync fail, stall or crawl. */
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int descriptor) {
    while (access("sync-stalls", F_OK) == 0) {
        usleep(10000);
    }
    if (access("sync-crawls", F_OK) == 0) {
        usleep(4500000);
    }
    if (access("sync-fails", F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_fdatasync, descriptor);
}
