/* Which parts of the status tree are which Prometheus metrics. */
#pragma once

enum metric_kind {
    METRIC_COUNTER,
    METRIC_GAUGE,   /* of a number or a boolean */
    METRIC_SECONDS, /* a counter of milliseconds, shown in seconds */
    METRIC_TIME,    /* a time of day, shown in seconds since 1970 */
    METRIC_IS_NULL, /* 1 for null, else 0 */
    METRIC_STATE,   /* always 1, with the text in a last label */
    METRIC_HISTOGRAM,
};

struct metric {
    const char *name;   /* after "weir_" and its family's prefix */
    const char *path;   /* under its family's; "*" stands for every key, which becomes the next label */
    const char *labels; /* separated by spaces */
    enum metric_kind kind;
    const char *help;
};

/* Metrics that lie under one path, and share a prefix and their first labels. */
struct metric_family {
    const char *prefix, *path, *labels;
    const struct metric *metrics; /* ends with {0} */
};

/* Ends with {0}. */
extern const struct metric_family metric_families[];
