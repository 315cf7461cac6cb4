/* Runs a workload in the current directory: on the host for the recording, and in the guest for the count.
 *
 *   driver setup NAME
 *   driver run NAME
 *   driver static FILES                          Writes so many static files.
 *   driver count NAME PERCENT MS ERASES          See count().
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

static long must(long result) {
    if (result < 0)
        err(1, "a system call failed");
    return result;
}

#include "workloads.h"

#include "held_out.h"
#include "tuning.h"

/* Files of up to 48 KiB. One in three is text, and the others do not compress. */
static void static_file(int number) {
    seed(1000000 + number);
    int size = 200 + below(48 * KIB);
    mkdir("static", 0755);
    put(numbered("static/file", number), O_EXCL, number % 3 ? noise(size) : text(size), size, 1);
}

/* Until a mount has written back several pages at once, Linux 6.1 may write back after 5 seconds and not 30.
 * A device in its steady state is past that. */
static void write_a_burst(void) {
    put("burst", 0, noise(LARGEST_WRITE), LARGEST_WRITE, 1);
    must(unlink("burst"));
}

static long percent_used(void) {
    struct statvfs status;
    must(statvfs(".", &status));
    return 100 - 100 * status.f_bfree / status.f_blocks;
}

/* The hits of the one kprobe, which is on mtd_erase. */
static long erases(void) {
    char line[256] = {0};
    int fd = must(open("/sys/kernel/debug/tracing/kprobe_profile", O_RDONLY));
    must(read(fd, line, sizeof line - 1));
    close(fd);
    return atol(strstr(line, "er ") + strlen("er "));
}

/* Fills the volume to `percent`, and runs the workload every so many milliseconds until `wanted` blocks are
 * erased. Prints the number of static files, and then "runs:erases" whenever the count has changed. */
static void count(const struct workload *workload, int percent, int milliseconds, long wanted) {
    int files = 0;
    write_a_burst();
    workload->setup();
    sync();
    while (percent_used() < percent)
        static_file(files++);
    sync();
    sleep(10); /* so that the erases of the formatting are over */
    printf("%d", files);

    struct timespec next;
    clock_gettime(CLOCK_MONOTONIC, &next);
    long first = erases();
    for (long run = 1, done = 0; done < wanted; run++) {
        seed(run);
        workload->run();
        long nanoseconds = next.tv_nsec + milliseconds % 1000 * 1000000L;
        next.tv_sec += milliseconds / 1000 + nanoseconds / 1000000000;
        next.tv_nsec = nanoseconds % 1000000000;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
        long now = erases() - first;
        if (now != done)
            printf(" %ld:%ld", run, now);
        done = now;
    }
    printf("\n");
}

static const struct workload *find(const char *name) {
    const struct workload *lists[] = {tuning, held_out};
    for (size_t list = 0; list < sizeof lists / sizeof *lists; list++)
        for (const struct workload *workload = lists[list]; workload->name; workload++)
            if (!strcmp(workload->name, name))
                return workload;
    errx(2, "there is no workload %s", name);
}

int main(int argc, char **argv) {
    seed(0);
    if (argc == 3 && !strcmp(argv[1], "setup")) {
        find(argv[2])->setup();
    } else if (argc == 3 && !strcmp(argv[1], "run")) {
        seed(1);
        find(argv[2])->run();
    } else if (argc == 3 && !strcmp(argv[1], "static")) {
        for (int number = 0; number < atoi(argv[2]); number++)
            static_file(number);
    } else if (argc == 6 && !strcmp(argv[1], "count")) {
        count(find(argv[2]), atoi(argv[3]), atoi(argv[4]), atol(argv[5]));
    } else {
        errx(2, "wrong arguments");
    }
    return 0;
}
