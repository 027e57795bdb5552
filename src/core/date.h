/* Dates as HTTP and the logs write them. */
#pragma once

#include "core/text.h"

#include <time.h>

enum date_format {
    DATE_HTTP,      /* Sun, 06 Nov 1994 08:49:37 GMT */
    DATE_COOKIE,    /* Sun, 06-Nov-94 08:49:37 GMT */
    DATE_ACCESS,    /* 06/Nov/1994:08:49:37 +0000, local */
    DATE_ISO8601,   /* 1994-11-06T08:49:37+00:00, local */
    DATE_ERROR_LOG, /* 1994/11/06 08:49:37, local */
    DATE_SYSLOG,    /* Nov  6 08:49:37, local */
    DATE_FORMATS,
};

void text_date(struct text *text, time_t time, enum date_format format);

/* The present, formatted once a second per thread. Copy it to keep it beyond this loop turn. */
struct str date_now(enum date_format format);

/* The present as DATE_ISO8601, to the millisecond. */
void text_precise_now(struct text *text);

/* Reads HTTP's three date forms; -1 for anything else. */
time_t date_parse(struct str s);
