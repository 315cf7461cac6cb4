/* The mount's options and its process. */
#include <linux/magic.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "commands.h"
#include "messages.h"
#include "requests.h"

/* A daemon that starts in an initramfs is taken to serve the root, and must outlive every other process. */
static void protect_if_early(char *program_name) {
    struct statfs root;
    if (geteuid() || statfs("/", &root) || ((uint32_t)root.f_type != RAMFS_MAGIC && root.f_type != TMPFS_MAGIC)) return;
    program_name[0] = '@'; /* systemd then spares it at switch-root and at shutdown. */
    signal(SIGTERM, SIG_IGN), signal(SIGHUP, SIG_IGN);
    FILE *score = fopen("/proc/self/oom_score_adj", "w");
    if (score) fputs("-1000", score), fclose(score);
}

static int take_options(struct fuse_args *arguments, Server *server, const char *given) {
    static const struct fuse_opt OWN[] = {{"readahead=%u", offsetof(Server, readahead_kib), 0},
                                          {"threads=%u", offsetof(Server, threads), 0},
                                          FUSE_OPT_KEY("rw", FUSE_OPT_KEY_DISCARD),
                                          FUSE_OPT_END};
    char *options = NULL, *name = NULL;
    /* Root gets what the kernel's own filesystems give. The user's options come later, and override. */
    const int failed = asprintf(&name, "fsname=%s", server->source->path) < 0 || fuse_opt_add_opt_escaped(&options, name) ||
                       fuse_opt_add_opt(&options, "ro,default_permissions,subtype=tncfs-reader") ||
                       (!geteuid() && fuse_opt_add_opt(&options, "allow_other,suid,dev")) ||
                       (*given && fuse_opt_add_opt(&options, given)) || fuse_opt_add_arg(arguments, "tncfs-reader") ||
                       fuse_opt_add_arg(arguments, "-o") || fuse_opt_add_arg(arguments, options) ||
                       fuse_opt_parse(arguments, server, OWN, NULL);
    free(options), free(name);
    if (server->readahead_kib > 1024) return complain("readahead is in KiB, from 0 to 1024");
    if (server->threads > MOST_THREADS) return complain("threads is from 0 to %d", MOST_THREADS);
    return !failed;
}

static int serve(struct fuse_session *session, Server *server, const char *folder, const MountRequest *request) {
    if (!(server->ahead = start_ahead(server->source->volume, server->threads))) return complain("out of memory");
    int done = 0;
    if (!request->in_foreground) protect_if_early(request->program_name);
    if (!fuse_set_signal_handlers(session) && !fuse_session_mount(session, folder)) {
        /* From here on the kernel holds each request until it is answered, so the mount is usable. */
        if (request->in_foreground || !daemon(0, 0) || complain("cannot start the daemon: %m")) {
            server->source->is_daemon = !request->in_foreground;
            done = fuse_session_loop(session) >= 0;
        }
        fuse_session_unmount(session);
    }
    fuse_remove_signal_handlers(session);
    stop_ahead(server->ahead);
    return done;
}

int mount_source(Source *source, const char *folder, const MountRequest *request) {
    struct tncfs_stat root;
    struct stat place;
    if (tncfs_lookup(source->volume, TNCFS_ROOT, ".", &root)) return complain("%s: the root directory is damaged", source->path);
    if (stat(folder, &place)) return complain("%s: %m", folder);
    if (!S_ISDIR(place.st_mode)) return complain("%s: not a directory", folder);
    char *whole = realpath(folder, NULL); /* The daemon leaves the working directory. */
    if (!whole) return complain("%s: %m", folder);
    Server server = {.source = source, .readahead_kib = 4, .threads = useful_threads()};
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *session = NULL;
    if (take_options(&arguments, &server, request->options)) session = fuse_session_new(&arguments, &REQUESTS, sizeof REQUESTS, &server);
    const int done = session && serve(session, &server, whole, request);
    if (session) fuse_session_destroy(session);
    fuse_opt_free_args(&arguments);
    free(whole);
    return done;
}
