/* The workloads that the models were made to fit. */

/* Logs */

static void start_log(void) {
    put("log", O_APPEND, text(20 * KIB), 20 * KIB, 0);
}

static void start_binary_log(void) {
    put("log", O_APPEND, noise(20 * KIB), 20 * KIB, 0);
}

static void rotated_log(int records, int size, const char *(*make)(int), int flags, int sync_every) {
    must(rename("log", "log.1"));
    int fd = open_file("log", O_APPEND | flags);
    for (int record = 1; record <= records; record++) {
        write_all(fd, make(size), size);
        if (sync_every && record % sync_every == 0)
            must(fsync(fd));
        next_record();
    }
    close(fd);
}

static void log_fsync(void) {
    rotated_log(100, 180, text, 0, 1);
}

static void log_dsync(void) {
    rotated_log(60, 700, noise, O_DSYNC, 0);
}

static void log_unsynced(void) {
    rotated_log(60, 1000, text, 0, 0);
}

/* One record a run. The recording does not see the rotation, which comes once in many runs. */
static void reading(int size, const char *(*make)(int), int syncs) {
    struct stat status;
    must(stat("log", &status));
    if (status.st_size > 128 * KIB)
        must(rename("log", "log.1"));
    put("log", O_APPEND, make(size), size, syncs);
}

static void reading_fsync(void) {
    reading(120, text, 1);
}

static void reading_unsynced(void) {
    reading(3000, noise, 0);
}

/* Replaced files */

static void start_config(void) {
    put("config", O_TRUNC, text(3000), 3000, 0);
}

static void replace_fsync(void) {
    put("config.new", O_TRUNC, text(3000), 3000, 1);
    must(rename("config.new", "config"));
    sync_directory(".");
}

static void replace_sync(void) {
    put("config.new", O_TRUNC, text(9000), 9000, 0);
    must(rename("config.new", "config"));
    int fd = must(open(".", O_RDONLY));
    must(syncfs(fd));
    close(fd);
}

static void rewrite_unsynced(void) {
    put("config", O_TRUNC, noise(30000), 30000, 0);
}

static void export_unsynced(void) {
    put("config.new", O_TRUNC, noise(18000), 18000, 0);
    must(rename("config.new", "config"));
}

/* Updates in place */

static void start_state(void) {
    put("state", 0, noise(24 * KIB), 24 * KIB, 0);
}

static void state_unsynced(void) {
    put("state", 0, noise(24 * KIB), 24 * KIB, 0);
}

static void ring_sync(void) {
    int fd = open_file("state", O_SYNC);
    must(lseek(fd, run_number % 4 * 6 * KIB, SEEK_SET));
    for (int record = 0; record < 6; record++) {
        write_all(fd, noise(KIB), KIB);
        next_record();
    }
    close(fd);
}

static void start_counter(void) {
    put("counter", 0, text(64), 64, 0);
}

static void counter_fsync(void) {
    put("counter", 0, text(64), 64, 1);
}

enum { TABLE_SIZE = 1280 * KIB };

static void start_table(void) {
    for (int at = 0; at < TABLE_SIZE; at += LARGEST_WRITE)
        put("table", O_APPEND, noise(LARGEST_WRITE), LARGEST_WRITE, 0);
}

static void update_table(int size, int (*flush)(int)) {
    int fd = open_file("table", 0);
    for (int record = 0; record < 40; record++) {
        must(lseek(fd, below(TABLE_SIZE / size) * size, SEEK_SET));
        write_all(fd, noise(size), size);
        must(flush(fd));
        next_record();
    }
    close(fd);
}

static void table_blocks(void) {
    update_table(4 * KIB, fdatasync);
}

static void table_records(void) {
    update_table(512, fsync);
}

/* SQLite */

enum { ROWS = 400 };

static void store_row(sqlite3 *database, const char *format, int row) {
    char statement[512];
    sprintf(statement, format, text(150), row);
    execute(database, statement);
}

static void start_database(void) {
    sqlite3 *database = open_database("create table rows (body text, id integer primary key); begin");
    for (int row = 0; row < ROWS; row++)
        store_row(database, "insert into rows values ('%.150s', %d)", row);
    execute(database, "commit");
    sqlite3_close(database);
}

static void start_wal(void) {
    start_database();
    sqlite3_close(open_database(WAL));
}

static void transactions(const char *pragmas) {
    sqlite3 *database = open_database(pragmas);
    for (int count = 0; count < 20; count++) {
        store_row(database, "update rows set body = '%.150s' where id = %d", below(ROWS));
        next_record();
    }
    sqlite3_close(database);
}

static void sqlite_delete(void) {
    transactions("pragma journal_mode=delete");
}

static void sqlite_truncate(void) {
    transactions("pragma journal_mode=truncate");
}

static void sqlite_persist(void) {
    transactions("pragma journal_mode=persist");
}

static void sqlite_wal(void) {
    transactions(WAL "pragma synchronous=full");
}

/* Many small files */

enum { CACHED = 60, SPOOLED = 100, SPOOLED_A_RUN = 10 };

static void cache_files(void) {
    mkdir("cache", 0755);
    for (int file = 0; file < CACHED; file++) {
        int size = 100 + 25 * file;
        unlink(numbered("cache/item", file));
        put(numbered("cache/item", file), O_TRUNC, text(size), size, 0);
    }
}

static void start_spool(void) {
    must(mkdir("spool", 0755));
    for (int file = 0; file < SPOOLED; file++)
        put(numbered("spool/message", file), O_EXCL, text(600), 600, 0);
}

static void spool_files(void) {
    for (int count = 0; count < SPOOLED_A_RUN; count++) {
        long oldest = (run_number - 1) * SPOOLED_A_RUN + count;
        put(numbered("spool/message", oldest + SPOOLED), O_EXCL, text(600), 600, 1);
        must(unlink(numbered("spool/message", oldest)));
        next_record();
    }
}

static const struct workload tuning[] = {
    {"log-fsync", start_log, log_fsync},
    {"log-dsync", start_log, log_dsync},
    {"log-unsynced", start_log, log_unsynced},
    {"reading-fsync", start_log, reading_fsync},
    {"reading-unsynced", start_binary_log, reading_unsynced},
    {"replace-fsync", start_config, replace_fsync},
    {"replace-sync", start_config, replace_sync},
    {"rewrite-unsynced", start_config, rewrite_unsynced},
    {"state-unsynced", start_state, state_unsynced},
    {"export-unsynced", start_config, export_unsynced},
    {"ring-sync", start_state, ring_sync},
    {"counter-fsync", start_counter, counter_fsync},
    {"table-blocks", start_table, table_blocks},
    {"table-records", start_table, table_records},
    {"sqlite-delete", start_database, sqlite_delete},
    {"sqlite-truncate", start_database, sqlite_truncate},
    {"sqlite-persist", start_database, sqlite_persist},
    {"sqlite-wal", start_wal, sqlite_wal},
    {"cache-files", cache_files, cache_files},
    {"spool-files", start_spool, spool_files},
    {0},
};
