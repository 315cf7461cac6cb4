/* The workloads that test the models. One that leads to a change of a model moves to tuning.h. */

static void rename_in_series(const char *stem, long from, long to) {
    char old[64];
    strcpy(old, numbered(stem, from));
    must(rename(old, numbered(stem, to)));
}

static void write_at(int fd, long offset, const char *data, int size) {
    must(lseek(fd, offset, SEEK_SET));
    write_all(fd, data, size);
}

/* Logs */

/* The recording does not see this rotation, which comes once in many runs. */
static void rotate_beyond(const char *name, const char *old_name, long size) {
    struct stat status;
    must(stat(name, &status));
    if (status.st_size > size)
        must(rename(name, old_name));
}

static void start_syslog(void) {
    put("messages", O_APPEND, text(30 * KIB), 30 * KIB, 0);
    put("auth", O_APPEND, text(9 * KIB), 9 * KIB, 0);
}

static void syslog_unsynced(void) {
    rotate_beyond("messages", "messages.0", 200 * KIB);
    rotate_beyond("auth", "auth.0", 50 * KIB);
    for (int line = 0; line < 24; line++)
        put("messages", O_APPEND, text(420), 420, 0);
    put("auth", O_APPEND, text(260), 260, 0);
}

static void start_audit(void) {
    for (int generation = 0; generation < 3; generation++)
        put(numbered("audit.", generation), O_APPEND, text(12800), 12800, 0);
}

static void audit_fdatasync(void) {
    rename_in_series("audit.", 1, 2);
    rename_in_series("audit.", 0, 1);
    int fd = open_file("audit.0", O_APPEND);
    for (int record = 1; record <= 40; record++) {
        write_all(fd, text(320), 320);
        if (record % 4 == 0)
            must(fdatasync(fd));
        next_record();
    }
    close(fd);
}

static void start_trace(void) {
    put("trace", O_APPEND, noise(10000), 10000, 0);
}

/* Through a buffer of 4 KiB, as stdio writes. */
static void trace_unsynced(void) {
    rotate_beyond("trace", "trace.old", 240 * KIB);
    int fd = open_file("trace", O_APPEND);
    for (int left = 22000; left > 0; left -= 4 * KIB) {
        int size = left < 4 * KIB ? left : 4 * KIB;
        write_all(fd, noise(size), size);
    }
    close(fd);
}

static void start_events(void) {
    put("events", O_APPEND, text(11000), 11000, 0);
}

static void events_osync(void) {
    rotate_beyond("events", "events.1", 64 * KIB);
    int fd = open_file("events", O_APPEND | O_SYNC);
    for (int record = 0; record < 5; record++) {
        write_all(fd, text(90), 90);
        next_record();
    }
    close(fd);
}

/* A segment gets its whole size first, as that of a binary journal does. */
static void segment_fsync(void) {
    int fd = open_file("segment.open", O_TRUNC);
    must(ftruncate(fd, 48000));
    for (int record = 1; record <= 24; record++) {
        write_all(fd, noise(2000), 2000);
        if (record % 2 == 0)
            must(fsync(fd));
        next_record();
    }
    close(fd);
    must(rename("segment.open", "segment"));
}

/* Replaced files */

static void start_settings(void) {
    put("settings", O_TRUNC, text(14 * KIB), 14 * KIB, 0);
    put("settings.bak", O_TRUNC, text(14 * KIB), 14 * KIB, 0);
}

static void settings_backup(void) {
    int fd = open_file("settings.tmp", O_TRUNC);
    for (int piece = 0; piece < 14; piece++)
        write_all(fd, text(KIB), KIB);
    must(fsync(fd));
    close(fd);
    must(rename("settings", "settings.bak"));
    must(rename("settings.tmp", "settings"));
    sync_directory(".");
}

static void status_unsynced(void) {
    static const char *const names[] = {"status/link", "status/power", "status/modem", "status/sensors"};
    mkdir("status", 0755);
    for (int file = 0; file < 4; file++) {
        int size = 400 + 900 * file;
        put("status/new", O_TRUNC, text(size), size, 0);
        must(rename("status/new", names[file]));
    }
}

static void leases_fsync(void) {
    put("leases", O_TRUNC, text(1800), 1800, 1);
}

static void snapshot_unsynced(void) {
    int fd = open_file("snapshot.part", O_TRUNC);
    for (int piece = 0; piece < 10; piece++)
        write_all(fd, piece % 2 ? noise(10000) : text(10000), 10000);
    close(fd);
    must(rename("snapshot.part", "snapshot"));
}

/* Updates in place */

static const char *const archives[] = {"cpu.rrd", "memory.rrd", "network.rrd", "disk.rrd", "thermal.rrd"};
enum { ARCHIVES = 5, ARCHIVE_PART = 20000 };

static void start_archives(void) {
    for (int file = 0; file < ARCHIVES; file++)
        put(archives[file], 0, noise(KIB + 3 * ARCHIVE_PART), KIB + 3 * ARCHIVE_PART, 0);
}

/* A round-robin database has a header, and three rings that each get a row. */
static void rrd_unsynced(void) {
    for (int file = 0; file < ARCHIVES; file++) {
        int fd = open_file(archives[file], 0);
        for (int ring = 0; ring < 3; ring++)
            write_at(fd, KIB + ring * ARCHIVE_PART + run_number * 40 % ARCHIVE_PART, noise(40), 40);
        write_at(fd, 200, noise(600), 600);
        close(fd);
    }
}

static void start_slots(void) {
    put("slots", 0, noise(20 * KIB), 20 * KIB, 0);
}

/* The idle one of two copies is written, and then the header that names it. */
static void slots_fdatasync(void) {
    int fd = open_file("slots", 0);
    write_at(fd, 4 * KIB + run_number % 2 * 8 * KIB, noise(6000), 6000);
    must(fdatasync(fd));
    write_at(fd, 0, noise(32), 32);
    must(fdatasync(fd));
    close(fd);
}

enum { ACCOUNT_SIZE = 200, ACCOUNTS = 3000 };

static void start_accounts(void) {
    for (int account = 0; account < ACCOUNTS; account += 100)
        put("accounts", O_APPEND, text(100 * ACCOUNT_SIZE), 100 * ACCOUNT_SIZE, 0);
}

static void accounts_fsync(void) {
    int fd = open_file("accounts", 0);
    for (int record = 1; record <= 30; record++) {
        write_at(fd, below(ACCOUNTS) * ACCOUNT_SIZE, text(ACCOUNT_SIZE), ACCOUNT_SIZE);
        if (record % 5 == 0)
            must(fsync(fd));
        next_record();
    }
    close(fd);
}

/* SQLite */

enum { SAMPLES = 1000 };

static void store_sample(sqlite3 *database, long id) {
    char statement[256];
    unsigned sensor = below(50);
    sprintf(statement, "replace into samples values (%ld, %u, '%.100s')", id, sensor, text(100));
    execute(database, statement);
}

static void create_samples(const char *pragmas) {
    sqlite3 *database = open_database(pragmas);
    execute(database, "begin; create table samples (id integer primary key, sensor integer, body text);"
                      "create index by_sensor on samples (sensor)");
    for (int id = 0; id < SAMPLES; id++)
        store_sample(database, id);
    execute(database, "commit");
    sqlite3_close(database);
}

static void start_samples(void) {
    create_samples("");
}

static void start_samples_in_wal(void) {
    create_samples(WAL);
}

static void start_samples_in_small_pages(void) {
    create_samples("pragma page_size=1024");
}

static void update_samples(const char *pragmas, int transactions, int rows) {
    sqlite3 *database = open_database(pragmas);
    for (int count = 0; count < transactions; count++) {
        execute(database, "begin");
        for (int row = 0; row < rows; row++)
            store_sample(database, below(SAMPLES));
        execute(database, "commit");
        next_record();
    }
    sqlite3_close(database);
}

/* Each transaction adds a row and deletes the oldest. */
static void sqlite_queue(void) {
    sqlite3 *database = open_database("pragma journal_mode=delete");
    for (int count = 0; count < 8; count++) {
        execute(database, "begin; delete from samples where id = (select min(id) from samples)");
        store_sample(database, SAMPLES + (run_number - 1) * 8 + count);
        execute(database, "commit");
        next_record();
    }
    sqlite3_close(database);
}

static void sqlite_wal_normal(void) {
    update_samples(WAL "pragma synchronous=normal", 30, 1);
}

static void sqlite_unsynced(void) {
    update_samples("pragma journal_mode=delete; pragma synchronous=off", 6, 2);
}

static void sqlite_batch(void) {
    update_samples("pragma journal_mode=truncate; pragma synchronous=normal", 1, 25);
}

static void store_image(sqlite3 *database, int id) {
    sqlite3_stmt *statement;
    if (sqlite3_prepare_v2(database, "replace into images values (?, ?)", -1, &statement, NULL))
        errx(1, "%s", sqlite3_errmsg(database));
    sqlite3_bind_int(statement, 1, id);
    sqlite3_bind_blob(statement, 2, noise(9000), 9000, SQLITE_STATIC);
    if (sqlite3_step(statement) != SQLITE_DONE)
        errx(1, "%s", sqlite3_errmsg(database));
    sqlite3_finalize(statement);
}

enum { IMAGES = 30 };

static void start_images(void) {
    sqlite3 *database = open_database("pragma journal_mode=persist;"
                                      "create table images (id integer primary key, data blob)");
    for (int id = 0; id < IMAGES; id++)
        store_image(database, id);
    sqlite3_close(database);
}

static void sqlite_blobs(void) {
    sqlite3 *database = open_database("pragma journal_mode=persist");
    for (int count = 0; count < 3; count++) {
        store_image(database, below(IMAGES));
        next_record();
    }
    sqlite3_close(database);
}

/* Many small files */

enum { MAILS = 40, MAILS_A_RUN = 4, TILES = 48, TILES_A_RUN = 12 };

static void start_mail(void) {
    must(mkdir("tmp", 0755));
    must(mkdir("new", 0755));
    for (int mail = 0; mail < MAILS; mail++) {
        int size = 700 + 1500 * (mail % MAILS_A_RUN);
        put(numbered("new/mail", mail), O_EXCL, text(size), size, 0);
    }
}

static void maildir_fsync(void) {
    for (int count = 0; count < MAILS_A_RUN; count++) {
        long oldest = (run_number - 1) * MAILS_A_RUN + count;
        int size = 700 + 1500 * count;
        char draft[64];
        strcpy(draft, numbered("tmp/mail", oldest + MAILS));
        put(draft, O_EXCL, text(size), size, 1);
        must(rename(draft, numbered("new/mail", oldest + MAILS)));
        sync_directory("new");
        must(unlink(numbered("new/mail", oldest)));
        next_record();
    }
}

static void put_tile(long number) {
    int size = 900 + 650 * (number % TILES_A_RUN);
    put(numbered("tiles/tile", number), O_EXCL, noise(size), size, 0);
}

static void start_tiles(void) {
    must(mkdir("tiles", 0755));
    for (int tile = 0; tile < TILES; tile++)
        put_tile(tile);
}

static void tiles_unsynced(void) {
    for (int count = 0; count < TILES_A_RUN; count++) {
        long oldest = (run_number - 1) * TILES_A_RUN + count;
        must(unlink(numbered("tiles/tile", oldest)));
        put_tile(oldest + TILES);
    }
}

/* A file for each setting, and one sync of the volume for all. */
static void keys_sync(void) {
    mkdir("keys", 0755);
    for (int key = 0; key < 80; key++) {
        int size = 8 + 5 * key;
        put(numbered("keys/key", key), O_TRUNC, text(size), size, 0);
    }
    int fd = must(open(".", O_RDONLY));
    must(syncfs(fd));
    close(fd);
}

static const struct workload held_out[] = {
    {"syslog-unsynced", start_syslog, syslog_unsynced},
    {"audit-fdatasync", start_audit, audit_fdatasync},
    {"trace-unsynced", start_trace, trace_unsynced},
    {"events-osync", start_events, events_osync},
    {"segment-fsync", segment_fsync, segment_fsync},
    {"settings-backup", start_settings, settings_backup},
    {"status-unsynced", status_unsynced, status_unsynced},
    {"leases-fsync", leases_fsync, leases_fsync},
    {"snapshot-unsynced", snapshot_unsynced, snapshot_unsynced},
    {"rrd-unsynced", start_archives, rrd_unsynced},
    {"slots-fdatasync", start_slots, slots_fdatasync},
    {"accounts-fsync", start_accounts, accounts_fsync},
    {"sqlite-queue", start_samples, sqlite_queue},
    {"sqlite-wal-normal", start_samples_in_wal, sqlite_wal_normal},
    {"sqlite-unsynced", start_samples, sqlite_unsynced},
    {"sqlite-batch", start_samples_in_small_pages, sqlite_batch},
    {"sqlite-blobs", start_images, sqlite_blobs},
    {"maildir-fsync", start_mail, maildir_fsync},
    {"tiles-unsynced", start_tiles, tiles_unsynced},
    {"keys-sync", keys_sync, keys_sync},
    {0},
};
