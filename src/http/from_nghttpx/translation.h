/* The steps of a translation: options are read into settings, more settings are derived, and an outline is filled. */
#pragma once

#include "core/array.h"
#include "core/table.h"
#include "core/text.h"

enum option_kind {
    OPTION_FLAG,
    OPTION_NUMBER,
    OPTION_SIZE,
    OPTION_DURATION,
    OPTION_TIMEOUT, /* a duration, of which 0 means none */
    OPTION_PATH,
    OPTION_TEXT,
    OPTION_CHOICE,  /* `detail` lists "theirs=ours" pairs */
    OPTION_TEXTS,   /* may be repeated */
    OPTION_PATHS,   /* may be repeated */
    OPTION_FORMER,  /* an older name of the option in `detail` */
    OPTION_BITS,    /* the same, giving that size as a power of two */
    OPTION_SHARED,  /* weir has one setting for it and the option in `detail`, which wins */
    OPTION_DROPPED, /* `detail` says why it is not carried over */
};

struct option {
    const char *name;
    enum option_kind kind;
    const char *fallback; /* nghttpx's default in weir's notation, where weir's own differs */
    const char *detail;
};

/* Ends with {0}. */
extern const struct option nghttpx_options[];

struct value {
    struct str text;
    struct str place; /* "FILE:LINE"; absent for a default or a derived value */
};

typedef ARRAY(struct value) value_array;

struct translation {
    struct pool *pool;
    struct table settings; /* from an option's name, or a derived setting's "@name", to a value_array */
    struct str directory;  /* where nghttpx would look for a relative path */
    str_array warnings;
    bool has_failed;
};

/* Reads a file and those that it includes, and fills in the defaults. */
void settings_read(struct translation *t, struct str path);

value_array *setting_values(struct translation *t, const char *name);
/* The last value; its text is absent if there is none. */
struct value setting(struct translation *t, const char *name);
/* Whether there is a value other than 0. */
bool setting_is_on(struct translation *t, const char *name);
void setting_add(struct translation *t, const char *name, struct str text);
void setting_addf(struct translation *t, const char *name, const char *format, ...) PRINTF(3, 4);

void translation_warn(struct translation *t, struct value at, const char *format, ...) PRINTF(3, 4);
void translation_fail(struct translation *t, struct value at, const char *format, ...) PRINTF(3, 4);

struct str absolute_path(const struct translation *t, struct str path);
/* As one argument of a directive. */
const char *quoted(const struct translation *t, struct str text);
/* Keeps each "$" from starting a variable. */
struct str without_variables(struct translation *t, struct str text);

/* These derive the "@" settings, in this order. */
void derive_backends(struct translation *t);
void derive_servers(struct translation *t);
void derive_tls(struct translation *t);
void derive_headers(struct translation *t);
void derive_logs(struct translation *t);

void outline_write(struct translation *t, struct text *out);
