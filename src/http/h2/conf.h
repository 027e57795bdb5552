/* The settings of the http_v2 module. */
#pragma once

#include "core/logfile.h"
#include "core/template.h"

/* What the http2_* and proxy_http2_* directives have in common. A connection keeps what it began with. */
struct h2_tuning {
    struct h2_window {
        size_t stream; /* 0 when http2_window is not given */
        size_t connection;
    } window;
    struct h2_table_size {
        size_t encoder, decoder;
    } table_size;
    int64_t max_streams;
    uint64_t settings_timeout;
    bool cipher_block_list;
};

enum h2_traced { TRACE_REQUESTS = 1, TRACE_RESPONSES = 2, TRACE_FRAMES = 4 };

struct h2_conf {
    bool enabled, upgrade, autotune;
    struct h2_tuning front, back;
    size_t preread_size, chunk_size, padding;
    template_array pushes;
    bool push_preload;
    int64_t max_pushes;
    struct h2_trace {
        struct logfile *file;
        unsigned what; /* enum h2_traced */
    } trace;
    bool cookie_crumbling;
};

MODULE_CONF(http_v2, struct h2_conf)
