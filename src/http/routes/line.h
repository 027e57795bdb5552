/* One of nghttpx's `backend` lines: "(HOST,PORT|unix:PATH)[;[PATTERN[:...]][;PARAM]...]". No I/O; any thread. */
#pragma once

#include "upstream/sticky/sticky.h"

/* In one line, and in all the lines of a table. */
#define ROUTE_MOST_PATTERNS 200000

enum affinity_kind { AFFINITY_NONE, AFFINITY_IP, AFFINITY_COOKIE };

/* The parameters that hold for a pattern, and so for all of its backends. */
struct route_options {
    struct affinity {
        enum affinity_kind kind;
        struct str cookie_name, cookie_path;
        enum cookie_security security;
    } affinity;
    bool needs_tls, does_not_forward;
    struct str script_path;
    uint64_t read_timeout, write_timeout; /* 0 when not given */
};

struct route_line {
    struct upstream_server server; /* finished; a name without `dns` still needs its addresses */
    str_array patterns;            /* normalised: a lower-case host, which may be empty, and a path */
    struct route_options options;
};

/* Returns absent, or what is wrong. The line points into `text` and `pool`. */
struct str route_line_parse(struct route_line *line, struct pool *pool, struct str text);
