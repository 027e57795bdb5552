/* The format of a cache file. It is released: change it only as docs/cache-format.md allows. */
#include "http/cache/entry.h"
#include "core/date.h"
#include "core/hash.h"
#include "http/cache/record.h"
#include "os/file.h"
#include "os/memory.h"

#include <xxhash.h>

#define MAGIC "WEIRCACH"
#define VERSION 1
#define LONGEST_RECORDS ((size_t)16 * 1024 * 1024)
/* The first read takes in the whole of most small entries. */
#define FIRST_READ ((size_t)16 * 1024)
#define VERIFY_READ ((size_t)256 * 1024)

enum header_offset { AT_VERSION = 8, AT_RECORDS_LEN = 12, AT_BODY_LEN = 16, AT_BODY_SUM = 24, AT_SUM = 32 };

enum record_type {
    RECORD_KEY = 1,
    RECORD_VARY = 2,
    RECORD_VARIANT = 3,
    RECORD_TAGS = 4,
    RECORD_REASON = 5,
    RECORD_BORN = 6,
    RECORD_EXPIRES = 7,
    RECORD_WHILE_UPDATING = 8,
    RECORD_IF_ERROR = 9,
    RECORD_FAMILY = 10,
    RECORD_PURGE_SERIAL = 11,
    RECORD_FLAGS = 12,
    RECORD_STATUS = 13,
    RECORD_FIELD = 14,
    RECORD_FIRST_OPTIONAL = 128, /* a reader skips those it does not know from here on */
};

static struct str *text_of(struct cache_meta *meta, unsigned type)
{
    struct str *const texts[] = {&meta->key, &meta->vary, &meta->variant, &meta->tags, &meta->head.reason};

    return type - RECORD_KEY < COUNT_OF(texts) ? texts[type - RECORD_KEY] : NULL;
}

static uint64_t *number_of(struct cache_meta *meta, unsigned type)
{
    uint64_t *const numbers[] = {&meta->born,   &meta->expires,      &meta->while_updating, &meta->if_error,
                                 &meta->family, &meta->purge_serial, &meta->flags};

    return type - RECORD_BORN < COUNT_OF(numbers) ? numbers[type - RECORD_BORN] : NULL;
}

struct str entry_encode(const struct cache_meta *meta, struct pool *pool)
{
    struct cache_meta values = *meta;
    struct text out = TEXT_IN(pool);

    for (unsigned type = RECORD_KEY; type < RECORD_STATUS; type++) {
        const struct str *text = text_of(&values, type);
        const uint64_t *number = number_of(&values, type);

        if (text && text->ptr)
            record_add(&out, type, *text);
        else if (number && *number)
            record_add_number(&out, type, *number);
    }
    record_add_number(&out, RECORD_STATUS, meta->head.status);
    ARRAY_FOR(field, &meta->head.fields) {
        record_begin(&out, RECORD_FIELD, field->name.len + 1 + field->value.len);
        text_add(&out, field->name);
        text_char(&out, ':');
        text_add(&out, field->value);
    }
    return text_str(&out);
}

static bool decode_field(struct cache_entry *entry, struct str value)
{
    struct response_head *head = &entry->meta.head;
    struct str name = str_cut(&value, ':');
    enum field_id id = field_id_of(name);

    if (id == FIELD_CONTENT_LENGTH)
        head->content_length = str_to_number(value);
    entry->fields[head->fields.count++] = (struct field){name, value, id};
    head->fields.present |= FIELD_BIT(id);
    return value.ptr && name.len;
}

static bool decode(struct cache_entry *entry, struct record record)
{
    struct str *text = text_of(&entry->meta, record.type);
    uint64_t *number = number_of(&entry->meta, record.type), status;

    if (text) {
        *text = record.value;
        return true;
    }
    if (number)
        return record_number(record, number);
    if (record.type == RECORD_FIELD)
        return decode_field(entry, record.value);
    if (record.type != RECORD_STATUS)
        return record.type >= RECORD_FIRST_OPTIONAL;
    if (!record_number(record, &status) || status < 200 || status > 999)
        return false;
    entry->meta.head.status = (unsigned)status;
    return true;
}

static size_t count_fields(struct str records)
{
    size_t count = 0;

    for (struct record record; record_next(&records, &record);)
        count += record.type == RECORD_FIELD;
    return count;
}

static void destroy(struct block *block)
{
    free(CONTAINER_OF(block, struct cache_entry, block));
}

struct cache_entry *entry_create(struct str records, struct cache_body body)
{
    size_t count = count_fields(records);
    size_t size = sizeof(struct cache_entry) + count * sizeof(struct field) + records.len + (body.bytes ? body.len : 0);
    struct cache_entry *entry = memory_raw(size);
    char *room = (char *)(entry->fields + count);
    bool sound = records.len <= LONGEST_RECORDS;

    *entry = (struct cache_entry){.body = body, .size = size};
    block_init(&entry->block, BLOCK_MEMORY, destroy);
    entry->records = records = str_of(memcpy(room, records.ptr, records.len), records.len);
    if (body.bytes)
        entry->body.bytes = memcpy(room + records.len, body.bytes, body.len);
    entry->meta.head = (struct response_head){.fields = {entry->fields, 0, count}, .content_length = LENGTH_UNKNOWN};
    for (struct record record; sound && record_next(&records, &record);)
        sound = decode(entry, record);
    if (!sound || records.len || !entry->meta.key.ptr || !entry->meta.head.status) {
        free(entry);
        return NULL;
    }
    struct str modified = fields_get(&entry->meta.head.fields, FIELD_LAST_MODIFIED);

    entry->last_modified = modified.ptr ? date_parse(modified) : -1;
    return entry;
}

static uint64_t checksum(const char *header, struct str records)
{
    return hash_stable(records, hash_stable(str_of(header, AT_SUM), 0));
}

/* `tail` is the end of the file: the records, after the body if that is small. */
static struct cache_entry *check_and_create(const char *header, struct str tail)
{
    struct cache_body body = {record_load(header + AT_BODY_LEN, 8), record_load(header + AT_BODY_SUM, 8)};

    if (body.len <= ENTRY_SMALL_BODY) {
        body.bytes = tail.ptr;
        if (hash_stable(str_take(tail, body.len), 0) != body.checksum)
            return NULL;
        tail = str_drop(tail, body.len);
    }
    return checksum(header, tail) == record_load(header + AT_SUM, 8) ? entry_create(tail, body) : NULL;
}

struct cache_entry *entry_read(int fd, uint64_t size)
{
    char start[FIRST_READ];
    size_t len = size <= sizeof start ? size : ENTRY_HEADER_SIZE;

    if (size < ENTRY_HEADER_SIZE || file_read_at(fd, start, len, 0) != (ssize_t)len ||
        !str_starts(str_of(start, len), STR(MAGIC)) || record_load(start + AT_VERSION, 4) != VERSION)
        return NULL;
    uint64_t body_len = record_load(start + AT_BODY_LEN, 8), records_len = record_load(start + AT_RECORDS_LEN, 4);

    if (body_len > size || records_len > LONGEST_RECORDS || ENTRY_HEADER_SIZE + body_len + records_len != size)
        return NULL;
    if (len == size)
        return check_and_create(start, str_drop(str_of(start, len), ENTRY_HEADER_SIZE));
    len = records_len + (body_len <= ENTRY_SMALL_BODY ? body_len : 0);
    char *tail = memory_raw(len + 1);
    bool is_read = file_read_at(fd, tail, len, (off_t)(size - len)) == (ssize_t)len;
    struct cache_entry *entry = is_read ? check_and_create(start, str_of(tail, len)) : NULL;

    free(tail);
    return entry;
}

bool entry_verify(const struct cache_entry *entry, int fd)
{
    XXH3_state_t *state = XXH3_createState();
    char *buffer = memory_raw(VERIFY_READ);
    bool sound = state && XXH3_64bits_reset(state) == XXH_OK;

    for (uint64_t done = 0; sound && done < entry->body.len; done += VERIFY_READ) {
        size_t len = MIN(VERIFY_READ, entry->body.len - done);

        sound = file_read_at(fd, buffer, len, (off_t)(ENTRY_HEADER_SIZE + done)) == (ssize_t)len &&
                XXH3_64bits_update(state, buffer, len) == XXH_OK;
    }
    sound = sound && XXH3_64bits_digest(state) == entry->body.checksum;
    XXH3_freeState(state);
    free(buffer);
    return sound;
}

bool entry_write(const struct cache_entry *entry, int fd)
{
    char header[ENTRY_HEADER_SIZE] = MAGIC;
    struct chain tail = {0};
    bool has_body = entry->body.bytes != NULL;

    record_store(header + AT_VERSION, VERSION, 4);
    record_store(header + AT_RECORDS_LEN, entry->records.len, 4);
    record_store(header + AT_BODY_LEN, entry->body.len, 8);
    record_store(header + AT_BODY_SUM, entry->body.checksum, 8);
    record_store(header + AT_SUM, checksum(header, entry->records), 8);
    if (has_body) {
        chain_add_memory(&tail, NULL, str_of(header, sizeof header));
        chain_add_memory(&tail, NULL, str_of(entry->body.bytes, entry->body.len));
    }
    chain_add_memory(&tail, NULL, entry->records);
    bool written = chain_write(&tail, fd, (off_t)(entry_file_size(entry) - tail.len));

    chain_clear(&tail);
    return written && (has_body || file_write_at(fd, header, sizeof header, 0));
}

uint64_t entry_file_size(const struct cache_entry *entry)
{
    return ENTRY_HEADER_SIZE + entry->body.len + entry->records.len;
}
