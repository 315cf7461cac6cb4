/* What the programs whose wear is counted are made of. No two of their runs write the same bytes. */
#include <sqlite3.h>

enum { KIB = 1024, LARGEST_WRITE = 64 * KIB };

/* A list of these ends with one that has no name. */
struct workload {
    const char *name;
    void (*setup)(void);
    void (*run)(void);
};

static uint32_t random_state;
static long run_number; /* 0 in the setup */
static char buffer[LARGEST_WRITE + 128];

static uint32_t below(uint32_t limit) {
    random_state ^= random_state << 13;
    random_state ^= random_state >> 17;
    random_state ^= random_state << 5;
    return (random_state >> 4) % limit;
}

static void seed(long number) {
    run_number = number;
    random_state = 2654435761u * (number + 1);
}

static const char *noise(int size) {
    for (int at = 0; at < size; at++)
        buffer[at] = below(256);
    return buffer;
}

/* Lines such as a data logger writes. */
static const char *text(int size) {
    static const char *const sensors[] = {"boiler", "inlet", "outlet", "ambient", "pump", "valve"};
    for (int at = 0; at < size;) {
        unsigned sensor = below(6);
        unsigned value = below(10000);
        unsigned status = below(1 << 16);
        at += sprintf(buffer + at, "time=%ld sensor=%s value=%u.%02u status=%04x\n",
                      1700000000 + 10 * run_number, sensors[sensor], value / 100, value % 100, status);
    }
    return buffer;
}

static const char *numbered(const char *stem, long number) {
    static char name[64];
    sprintf(name, "%s%ld", stem, number);
    return name;
}

/* Records come one after another, so each finds a new tick of the clock that stamps files. */
static void next_record(void) {
    usleep(10000);
}

static int open_file(const char *name, int flags) {
    return must(open(name, O_WRONLY | O_CREAT | flags, 0644));
}

static void write_all(int fd, const char *data, int size) {
    if (must(write(fd, data, size)) != size)
        errx(1, "a short write");
}

static void put(const char *name, int flags, const char *data, int size, int syncs) {
    int fd = open_file(name, flags);
    write_all(fd, data, size);
    if (syncs)
        must(fsync(fd));
    close(fd);
}

static void sync_directory(const char *name) {
    int fd = must(open(name, O_RDONLY));
    must(fsync(fd));
    close(fd);
}

static void execute(sqlite3 *database, const char *statement) {
    if (sqlite3_exec(database, statement, NULL, NULL, NULL))
        errx(1, "%s: %s", statement, sqlite3_errmsg(database));
}

static sqlite3 *open_database(const char *pragmas) {
    sqlite3 *database;
    if (sqlite3_open("data.db", &database))
        errx(1, "cannot open the database");
    execute(database, pragmas);
    return database;
}

/* With a shared index, WAL mode maps a file for writing, which JFFS2 refuses. */
#define WAL "pragma locking_mode=exclusive; pragma journal_mode=wal; "
