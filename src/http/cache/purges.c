/* The rules of purges by prefix and by tag, and their journal. docs/cache-format.md describes the file. */
#include "http/cache/purges.h"
#include "core/log.h"
#include "core/table.h"
#include "http/cache/record.h"
#include "os/clock.h"
#include "os/draft.h"
#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define JOURNAL_NAME ".purges"
#define JOURNAL_START STR("WEIRPURG\1\0\0\0")
/* A record with no rule, which keeps the latest serial number. */
#define RECORD_SERIAL 3
#define NUMBER_SIZE ((size_t)8)
#define MOST_RULES 100000
/* Longer prefixes are cut to this, which purges more and never less. */
#define LONGEST_PREFIX 1024

struct rule {
    uint64_t serial;
    char text[];
};

struct rules {
    struct table by_kind[PURGE_TAG + 1];
    bool has_prefix_of[LONGEST_PREFIX + 1]; /* by length */
};

struct cache_purges {
    struct cache_zone *zone;
    pthread_mutex_t journal; /* taken before `lock`, by all who change anything */
    pthread_rwlock_t lock;
    struct rules rules;
    _Atomic uint64_t serial, retired;
    atomic_size_t count;
    bool can_append; /* the journal holds all that is in memory */
    char path[PATH_MAX];
};

static void put_rule(struct rules *rules, unsigned kind, struct str text, uint64_t serial)
{
    if (kind == PURGE_PREFIX) {
        text = str_take(text, LONGEST_PREFIX);
        rules->has_prefix_of[text.len] = true;
    }
    struct rule *rule = table_get(&rules->by_kind[kind], text);

    if (!rule) {
        rule = memory_zeroed(sizeof *rule + text.len + 1);
        table_put(&rules->by_kind[kind], str_of(memcpy(rule->text, text.ptr, text.len), text.len), rule);
    }
    rule->serial = MAX(rule->serial, serial);
}

static void clear_rules(struct rules *rules)
{
    for (unsigned kind = PURGE_PREFIX; kind <= PURGE_TAG; kind++) {
        TABLE_FOR(item, &rules->by_kind[kind])
            free(item->value);
        table_clear(&rules->by_kind[kind]);
    }
}

static void recount(struct cache_purges *purges)
{
    purges->count = purges->rules.by_kind[PURGE_PREFIX].count + purges->rules.by_kind[PURGE_TAG].count;
}

/* Tags are separated by spaces or commas. */
static bool next_tag(struct str *list, struct str *tag)
{
    for (size_t len = 0; list->len; len = 0) {
        while (len < list->len && list->ptr[len] != ' ' && list->ptr[len] != ',' && list->ptr[len] != '\t')
            len++;
        *tag = str_take(*list, len);
        *list = str_drop(*list, len + 1);
        if (len)
            return true;
    }
    return false;
}

static bool has_later_rule(const struct rules *rules, enum purge_kind kind, struct str text, uint64_t serial)
{
    const struct rule *rule = table_get(&rules->by_kind[kind], text);

    return rule && rule->serial > serial;
}

bool purges_cover(struct cache_purges *purges, const struct cache_meta *meta)
{
    const struct rules *rules = &purges->rules;
    bool is_covered = false;

    if (meta->purge_serial >= purges->serial || !purges->count)
        return false;
    pthread_rwlock_rdlock(&purges->lock);
    for (size_t len = 0; !is_covered && len <= MIN(meta->key.len, LONGEST_PREFIX); len++)
        is_covered = rules->has_prefix_of[len] &&
                     has_later_rule(rules, PURGE_PREFIX, str_take(meta->key, len), meta->purge_serial);
    for (struct str tags = meta->tags, tag; !is_covered && next_tag(&tags, &tag);)
        is_covered = has_later_rule(rules, PURGE_TAG, tag, meta->purge_serial);
    pthread_rwlock_unlock(&purges->lock);
    return is_covered;
}

bool purges_admit(struct cache_purges *purges, const struct cache_meta *meta)
{
    return !purges_cover(purges, meta) && meta->purge_serial >= purges->retired;
}

uint64_t purges_serial(const struct cache_purges *purges)
{
    return purges->serial;
}

uint64_t purges_retired(const struct cache_purges *purges)
{
    return purges->retired;
}

size_t purges_count(const struct cache_purges *purges)
{
    return purges->count;
}

/* From the clock where it can be, so that a journal that is lost does not start them over. */
static uint64_t next_serial(const struct cache_purges *purges)
{
    return MAX(purges->serial + 1, clock_wall_ms() * 1000);
}

static uint64_t checksum(unsigned type, uint64_t serial, struct str text)
{
    return hash_stable(text, serial + type);
}

static void encode(struct text *out, unsigned type, uint64_t serial, struct str text)
{
    char numbers[2 * NUMBER_SIZE];

    record_store(numbers, serial, NUMBER_SIZE);
    record_store(numbers + NUMBER_SIZE, checksum(type, serial, text), NUMBER_SIZE);
    record_begin(out, type, sizeof numbers + text.len);
    text_add(out, str_of(numbers, sizeof numbers));
    text_add(out, text);
}

static bool decode(struct cache_purges *purges, struct str journal)
{
    if (!str_starts(journal, JOURNAL_START))
        return false;
    journal = str_drop(journal, JOURNAL_START.len);
    for (struct record record; record_next(&journal, &record);) {
        if (record.value.len < 2 * NUMBER_SIZE || record.type < PURGE_PREFIX || record.type > RECORD_SERIAL)
            return false;
        uint64_t serial = record_load(record.value.ptr, NUMBER_SIZE);
        struct str text = str_drop(record.value, 2 * NUMBER_SIZE);

        if (record_load(record.value.ptr + NUMBER_SIZE, NUMBER_SIZE) != checksum(record.type, serial, text))
            return false;
        if (record.type != RECORD_SERIAL)
            put_rule(&purges->rules, record.type, text, serial);
        purges->serial = MAX(purges->serial, serial);
    }
    return !journal.len && purges->serial;
}

static bool rewrite_journal(const struct cache_purges *purges)
{
    struct pool *pool = pool_create();
    struct text out = TEXT_IN(pool);
    struct draft draft;

    text_add(&out, JOURNAL_START);
    encode(&out, RECORD_SERIAL, purges->serial, STR(""));
    for (unsigned kind = PURGE_PREFIX; kind <= PURGE_TAG; kind++)
        TABLE_FOR(item, &purges->rules.by_kind[kind])
            encode(&out, kind, ((const struct rule *)item->value)->serial, item->key);
    bool is_open = draft_open(&draft, purges->path, 0600);
    bool is_written = is_open && file_write_all(draft.fd, out.ptr, out.len) && fdatasync(draft.fd) == 0;

    if (is_open && !is_written)
        draft_discard(&draft);
    is_written = is_written && draft_publish(&draft) && draft_sync_directory(purges->path);
    if (!is_written)
        zone_complain(purges->zone, errno, "writing", purges->path);
    pool_destroy(pool);
    return is_written;
}

static bool append_to_journal(const struct cache_purges *purges, struct str records)
{
    int fd = open(purges->path, O_WRONLY | O_APPEND | O_CLOEXEC);
    bool is_written = fd >= 0 && file_write_all(fd, records.ptr, records.len) && fdatasync(fd) == 0;

    if (fd >= 0)
        close(fd);
    return is_written;
}

static bool read_journal(struct cache_purges *purges, int fd)
{
    struct stat status;

    if (fstat(fd, &status) < 0)
        return false;
    size_t len = (size_t)status.st_size;
    char *bytes = malloc(len + 1);
    bool is_sound = bytes && file_read_at(fd, bytes, len, 0) == (ssize_t)len && decode(purges, str_of(bytes, len));

    free(bytes);
    return is_sound;
}

struct cache_purges *purges_load(struct cache_zone *zone)
{
    struct cache_purges *purges = NEW(struct cache_purges);
    struct text path = TEXT_ON(purges->path, NULL);

    purges->zone = zone;
    pthread_mutex_init(&purges->journal, NULL);
    pthread_rwlock_init(&purges->lock, NULL);
    text_printf(&path, "%s/" JOURNAL_NAME, zone->path);
    int fd = open(text_str(&path).ptr, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

    if (fd < 0 && access(purges->path, F_OK) < 0)
        return purges;
    purges->can_append = fd >= 0 && read_journal(purges, fd);
    if (fd >= 0)
        close(fd);
    if (!purges->can_append) {
        log_error(NULL, LEVEL_ERROR, 0, "\"%s\" is damaged or unreadable, so the whole cache counts as purged",
                  purges->path);
        purges->serial = next_serial(purges);
        put_rule(&purges->rules, PURGE_PREFIX, STR(""), purges->serial);
        purges->can_append = rewrite_journal(purges);
    }
    recount(purges);
    return purges;
}

void purges_destroy(struct cache_purges *purges)
{
    clear_rules(&purges->rules);
    free(purges);
}

/* Puts the rules in force, and appends their records to `out`. */
static void add_rules(struct cache_purges *purges, enum purge_kind kind, struct str text, struct text *out)
{
    uint64_t serial = next_serial(purges);

    pthread_rwlock_wrlock(&purges->lock);
    if (kind == PURGE_PREFIX) {
        put_rule(&purges->rules, kind, text, serial);
        encode(out, kind, serial, text);
    }
    for (struct str tag; kind == PURGE_TAG && next_tag(&text, &tag);) {
        put_rule(&purges->rules, kind, tag, serial);
        encode(out, kind, serial, tag);
    }
    recount(purges);
    purges->serial = serial;
    pthread_rwlock_unlock(&purges->lock);
    purges->zone->purge_count++;
}

enum purge_result purges_add(struct cache_purges *purges, enum purge_kind kind, struct str text)
{
    struct pool *pool = pool_create();
    struct text records = TEXT_IN(pool);
    enum purge_result result = PURGE_TOO_MANY;

    pthread_mutex_lock(&purges->journal);
    if (purges->count < MOST_RULES) {
        add_rules(purges, kind, text, &records);
        purges->can_append =
            (purges->can_append && append_to_journal(purges, text_str(&records))) || rewrite_journal(purges);
        result = purges->can_append ? PURGE_RECORDED : PURGE_NOT_DURABLE;
    }
    pthread_mutex_unlock(&purges->journal);
    pool_destroy(pool);
    return result;
}

void purges_retire(struct cache_purges *purges, uint64_t serial)
{
    struct rules kept = {0};

    pthread_mutex_lock(&purges->journal);
    struct rules all = purges->rules;

    for (unsigned kind = PURGE_PREFIX; kind <= PURGE_TAG; kind++) {
        TABLE_FOR(item, &all.by_kind[kind]) {
            const struct rule *rule = item->value;

            if (rule->serial > serial)
                put_rule(&kept, kind, item->key, rule->serial);
        }
    }
    purges->retired = serial;
    pthread_rwlock_wrlock(&purges->lock);
    purges->rules = kept;
    recount(purges);
    pthread_rwlock_unlock(&purges->lock);
    clear_rules(&all);
    purges->can_append = rewrite_journal(purges);
    pthread_mutex_unlock(&purges->journal);
}
