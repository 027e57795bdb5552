/* The error log. Any thread may call. Control characters in a message are escaped, so it stays one line. */
#pragma once

#include "core/text.h"

enum log_level {
    LEVEL_EMERG = 1,
    LEVEL_ALERT,
    LEVEL_CRIT,
    LEVEL_ERROR,
    LEVEL_WARN,
    LEVEL_NOTICE,
    LEVEL_INFO,
    LEVEL_DEBUG
};

struct scope;
struct log_details;

/* Where messages go, and what they are about. A NULL log is the main error log of the current cycle. */
struct log {
    const struct scope *scope; /* whose error_log applies; NULL for the main one */
    uint64_t connection;       /* printed as "*N" unless 0 */
    const char *action;        /* printed as " while ACTION" unless NULL */
    void (*describe)(const struct log *log, struct log_details *details);
    bool verbose; /* debug_connection: every level is logged */
};

enum log_detail_style { DETAIL_BARE, DETAIL_QUOTED, DETAIL_JSON_ONLY };

/* For describe(): adds `, name: value` to the line, or a member to a JSON record. An absent value adds nothing. */
void log_detail(struct log_details *details, const char *name, struct str value, enum log_detail_style style);

bool log_wants(const struct log *log, enum log_level level);

/* `error` is an errno value, printed as " (2: No such file or directory)" after the message, or 0. */
void log_error(const struct log *log, enum log_level level, int error, const char *format, ...) PRINTF(4, 5);
void log_verror(const struct log *log, enum log_level level, int error, const char *format, va_list args) PRINTF(4, 0);
