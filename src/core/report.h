/* The errors and warnings of one load. */
#pragma once

#include "core/array.h"
#include "core/log.h"

struct conf_message {
    enum log_level level; /* LEVEL_EMERG or LEVEL_WARN */
    struct str text;      /* one line, ending in " in FILE:LINE" where there is a place */
    struct str excerpt;   /* the configuration's line, or absent */
};

struct conf_report {
    struct pool *pool; /* the caller's */
    ARRAY(struct conf_message) messages;
};
