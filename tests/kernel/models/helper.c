/* Runs in the guest: does what each line of a script says, and writes what it sees to standard output.
 *
 *   helper SCRIPT BLOB      Bytes that a line needs are given as an offset into BLOB.
 *
 * Output is records of a letter, a 32-bit length and that many bytes. kernel.py writes and reads both.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <mtd/mtd-user.h>
#include <mtd/ubi-user.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

enum { MOST_UNITS = 4096, DISK_BLOCK = 4096 };

static char *blob, *words[6], whole_line[512];
static int mtd = -1, kmsg = -1;
static struct mtd_info_user chip;
static const char *image[MOST_UNITS]; /* by page of the chip, or by block of the disk */

static long must(long result)
{
	if (result < 0)
		err(1, "%s", whole_line);
	return result;
}

static long number(int index)
{
	return strtol(words[index], NULL, 0);
}

static void emit(char kind, const void *bytes, uint32_t length)
{
	putchar(kind);
	fwrite(&length, sizeof length, 1, stdout);
	fwrite(bytes, 1, length, stdout);
}

static int is(const char *verb)
{
	return !strcmp(words[0], verb);
}

/* The chip */

static void open_chip(void)
{
	mtd = must(open("/dev/mtd0", O_RDWR));
	must(ioctl(mtd, MEMGETINFO, &chip));
	kmsg = must(open("/dev/kmsg", O_RDONLY | O_NONBLOCK));
	lseek(kmsg, 0, SEEK_END);
}

/* nandsim logs each program and erase. Tell them in order, each page as it is now. */
static void tell_flash_operations(void)
{
	static char message[1024], page[8192];
	long length;
	while ((length = read(kmsg, message, sizeof message - 1)) > 0) {
		const char *at;
		uint32_t address;
		message[length] = 0;
		if ((at = strstr(message, "erase sector "))) {
			address = atoi(at + strlen("erase sector "));
			emit('E', &address, sizeof address);
		} else if ((at = strstr(message, "programm page "))) {
			address = atoi(at + strlen("programm page "));
			struct mtd_read_req request = {
				.start = address * chip.writesize,
				.len = chip.writesize,
				.ooblen = chip.oobsize,
				.usr_data = (uintptr_t)(page + 4),
				.usr_oob = (uintptr_t)(page + 4 + chip.writesize),
				.mode = MTD_OPS_RAW,
			};
			must(ioctl(mtd, MEMREAD, &request));
			memcpy(page, &address, 4);
			emit('P', page, 4 + chip.writesize + chip.oobsize);
		}
	}
	if (errno != EAGAIN)
		err(1, "the kernel's log");
}

static void restore_chip(void)
{
	struct erase_info_user all = {0, chip.size};
	must(ioctl(mtd, MEMERASE, &all));
	for (uint32_t page = 0; page < chip.size / chip.writesize; page++) {
		struct mtd_write_req request = {
			.start = page * chip.writesize,
			.len = chip.writesize,
			.ooblen = chip.oobsize,
			.usr_data = (uintptr_t)image[page],
			.usr_oob = (uintptr_t)image[page] + chip.writesize,
			.mode = MTD_OPS_RAW,
		};
		if (image[page])
			must(ioctl(mtd, MEMWRITE, &request));
	}
}

static long control(const char *device, unsigned long request, void *argument)
{
	int fd = must(open(device, O_RDONLY));
	long result = ioctl(fd, request, argument);
	close(fd);
	return result;
}

/* Without sub-pages, so that UBI programs each page once. */
static void attach(void)
{
	struct ubi_attach_req request = {.vid_hdr_offset = chip.writesize};
	must(control("/dev/ubi_ctrl", UBI_IOCATT, &request));
}

static void make_volume(long size)
{
	struct ubi_mkvol_req request = {
		.alignment = 1, .bytes = size, .vol_type = UBI_DYNAMIC_VOLUME, .name_len = 1, .name = "v"};
	must(control("/dev/ubi0", UBI_IOCMKVOL, &request));
}

/* The disk */

static void restore_disk(long size)
{
	int fd = must(open("/tmp/disk", O_WRONLY | O_TRUNC));
	must(ftruncate(fd, size));
	for (long block = 0; block < size / DISK_BLOCK; block++)
		if (image[block])
			must(pwrite(fd, image[block], DISK_BLOCK, block * DISK_BLOCK));
	close(fd);
	must(control(words[2], BLKFLSBUF, NULL));
}

static void mark_disk_log(void)
{
	struct {
		struct dm_ioctl head;
		uint64_t sector;
		char text[16];
	} message = {{.version = {4}, .data_size = sizeof message, .data_start = sizeof message.head, .name = "logged"},
		     0, "mark m"};
	must(control("/dev/mapper/control", DM_TARGET_MSG, &message));
}

/* The files */

static void list(const char *path)
{
	static char content[1 << 18];
	char text[PATH_MAX + 100];
	struct stat status;
	long length = 0;
	if (lstat(path, &status)) {
		emit('!', text, sprintf(text, "%s: %s", path, strerror(errno)));
		return;
	}
	emit('F', text, sprintf(text, "%s %u %u %lu", path, status.st_mode, status.st_uid, (long)status.st_ino));
	if (S_ISREG(status.st_mode)) {
		int fd = must(open(path, O_RDONLY));
		length = must(read(fd, content, sizeof content));
		close(fd);
	} else if (S_ISLNK(status.st_mode)) {
		length = must(readlink(path, content, sizeof content));
	}
	emit('C', content, length);
	if ((length = lgetxattr(path, "user.k", content, 100)) >= 0)
		emit('X', content, length);
	if (S_ISDIR(status.st_mode)) {
		struct dirent **entries;
		int count = must(scandir(path, &entries, NULL, alphasort));
		for (int index = 0; index < count; index++) {
			sprintf(text, "%s/%s", path, entries[index]->d_name);
			if (entries[index]->d_name[0] != '.')
				list(text);
			free(entries[index]);
		}
		free(entries);
	}
}

static void set(const char *path, const char *value)
{
	int fd = must(open(path, O_WRONLY));
	must(write(fd, value, strlen(value)));
	close(fd);
}

static void use_file(void)
{
	int writes = is("write") || is("neighbour");
	int fd = must(open(words[1], is("create") ? O_CREAT | O_EXCL : writes ? O_WRONLY : O_RDONLY, 0644));
	if (is("write"))
		must(pwrite(fd, blob + number(4), number(3), number(2)) == number(3) ? 0 : -1);
	if (is("neighbour"))
		must(pwrite(fd, "x", 1, lseek(fd, 0, SEEK_END)));
	if (is("fsync") || is("neighbour"))
		must(fsync(fd));
	if (is("fdatasync"))
		must(fdatasync(fd));
	if (is("sync"))
		must(syncfs(fd));
	if (is("writeback")) /* what the flusher or memory pressure may do; it promises nothing */
		must(sync_file_range(fd, number(2) * 4096, 4096, SYNC_FILE_RANGE_WRITE));
	close(fd);
}

static void obey(void)
{
	const char *first = words[1], *second = words[2];
	if (is("sh")) must(system(whole_line + 3) ? -1 : 0);
	else if (is("set")) set(first, second);
	else if (is("cd")) must(chdir(first));
	else if (is("chip")) open_chip();
	else if (is("note")) { tell_flash_operations(); emit('M', "", 0); }
	else if (is("mark")) mark_disk_log();
	else if (is("clear")) memset(image + number(1), 0, number(2) * sizeof *image);
	else if (is("put")) image[number(1)] = blob + number(2);
	else if (is("restore-chip")) restore_chip();
	else if (is("restore-disk")) restore_disk(number(1));
	else if (is("attach")) attach();
	else if (is("detach")) must(control("/dev/ubi_ctrl", UBI_IOCDET, &(int32_t){0}));
	else if (is("volume")) make_volume(number(1));
	else if (is("mount")) must(mount(first, "/mnt", second, 0, words[3]));
	else if (is("umount")) must(chdir("/") ?: umount("/mnt"));
	else if (is("list")) { list("."); emit('M', "", 0); }
	else if (is("mkdir")) must(mkdir(first, 0755));
	else if (is("symlink")) must(symlink(second, first));
	else if (is("link")) must(link(first, second));
	else if (is("unlink")) must(unlink(first));
	else if (is("rmdir")) must(rmdir(first));
	else if (is("rename")) must(rename(first, second));
	else if (is("exchange")) must(renameat2(AT_FDCWD, first, AT_FDCWD, second, RENAME_EXCHANGE));
	else if (is("truncate")) must(truncate(first, number(2)));
	else if (is("chmod")) must(chmod(first, strtol(second + 2, NULL, 8)));
	else if (is("chown")) must(chown(first, number(2), -1));
	else if (is("setxattr")) must(setxattr(first, second, words[3], strlen(words[3]), 0));
	else if (is("removexattr")) must(removexattr(first, second));
	else if (is("sleep")) usleep(1000 * number(1));
	else use_file();
}

int main(int count, char **arguments)
{
	static char line[sizeof whole_line], buffer[1 << 19];
	FILE *script = count == 3 ? fopen(arguments[1], "r") : NULL, *bytes = script ? fopen(arguments[2], "r") : NULL;
	if (!bytes)
		errx(2, "usage: helper SCRIPT BLOB");
	long size = must(lseek(fileno(bytes), 0, SEEK_END));
	blob = malloc(size + 1);
	must(pread(fileno(bytes), blob, size, 0) == size ? 0 : -1);
	setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
	umask(0);
	while (fgets(whole_line, sizeof whole_line, script)) {
		strcpy(line, whole_line);
		for (int index = 0; index < 6; index++)
			words[index] = strtok(index ? NULL : line, " \n");
		obey();
	}
	return 0;
}
