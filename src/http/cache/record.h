/* The records that the cache's files are made of: a byte for the type, four for the length, then the value.
 * Numbers are little-endian. */
#pragma once

#include "core/text.h"

#include <endian.h>

#define RECORD_OVERHEAD 5

struct record {
    unsigned type;
    struct str value;
};

static inline void record_store(char *out, uint64_t number, size_t size)
{
    number = htole64(number);
    memcpy(out, &number, size);
}

static inline uint64_t record_load(const char *in, size_t size)
{
    uint64_t number = 0;

    memcpy(&number, in, size);
    return le64toh(number);
}

/* The caller adds the `len` bytes of the value. */
static inline void record_begin(struct text *out, unsigned type, size_t len)
{
    char start[RECORD_OVERHEAD] = {(char)type};

    record_store(start + 1, len, 4);
    text_add(out, str_of(start, sizeof start));
}

static inline void record_add(struct text *out, unsigned type, struct str value)
{
    record_begin(out, type, value.len);
    text_add(out, value);
}

static inline void record_add_number(struct text *out, unsigned type, uint64_t number)
{
    char value[8];

    record_store(value, number, sizeof value);
    record_add(out, type, str_of(value, sizeof value));
}

/* Takes the next record. Returns false at the end, and leaves one that is cut short in `*in`. */
static inline bool record_next(struct str *in, struct record *record)
{
    if (in->len < RECORD_OVERHEAD || in->len - RECORD_OVERHEAD < record_load(in->ptr + 1, 4))
        return false;
    *record = (struct record){(uint8_t)in->ptr[0], {in->ptr + RECORD_OVERHEAD, record_load(in->ptr + 1, 4)}};
    *in = str_drop(*in, RECORD_OVERHEAD + record->value.len);
    return true;
}

static inline bool record_number(struct record record, uint64_t *number)
{
    if (record.value.len == sizeof *number)
        *number = record_load(record.value.ptr, sizeof *number);
    return record.value.len == sizeof *number;
}
