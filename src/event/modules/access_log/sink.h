/* A destination of access-log lines, with a buffer on each loop. */
#pragma once

#include "core/logfile.h"

struct log_buffering {
    size_t size;    /* 0 for none */
    uint64_t flush; /* how long a line may wait; 0 for no limit */
    int gzip;       /* the level; 0 for none */
};

struct log_sink {
    struct logfile *file;
    struct log_buffering buffering;
    unsigned local;
    _Atomic uint64_t complained_at;
};

/* At load time. `buffering` may be set until the load ends. */
struct log_sink *log_sink_create(struct conf *cf, struct logfile *file);

/* The rest is for loops. `line` ends in a newline. */
void log_sink_write(struct log_sink *sink, const struct cycle *cycle, struct str line);
/* Writes out all that this loop has buffered. */
void log_sinks_flush(void);

/* Whether a failure should be reported now: once a minute for each `*complained_at`. */
bool log_complaint_is_due(_Atomic uint64_t *complained_at);
