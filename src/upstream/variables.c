/* Writes the $upstream_* variables from a context's list of tries. */
#include "upstream/variables.h"

#include "upstream/upstream.h"

enum column {
    COLUMN_ADDR,
    COLUMN_STATUS,
    COLUMN_QUEUE_TIME,
    COLUMN_CONNECT_TIME,
    COLUMN_HEADER_TIME,
    COLUMN_RESPONSE_TIME,
    COLUMN_RESPONSE_LENGTH,
    COLUMN_BYTES_SENT,
    COLUMN_BYTES_RECEIVED,
    COLUMN_STICKY_STATUS,
};

static void write_time(struct text *text, int64_t ms)
{
    if (ms < 0)
        text_char(text, '-');
    else
        text_seconds(text, (uint64_t)ms);
}

static void write_cell(struct text *text, const struct upstream_try *try, enum column column)
{
    static const char *const sticky_names[] = {"", "NEW", "HIT", "MISS"};
    switch (column) {
    case COLUMN_ADDR:
        text_add(text, try->name);
        break;
    case COLUMN_STATUS:
        if (try->status)
            text_number(text, try->status);
        else
            text_char(text, '-');
        break;
    case COLUMN_QUEUE_TIME:
        write_time(text, try->queue_time);
        break;
    case COLUMN_CONNECT_TIME:
        write_time(text, try->connect_time);
        break;
    case COLUMN_HEADER_TIME:
        write_time(text, try->header_time);
        break;
    case COLUMN_RESPONSE_TIME:
        write_time(text, try->response_time);
        break;
    case COLUMN_RESPONSE_LENGTH:
        text_number(text, try->response_length);
        break;
    case COLUMN_BYTES_SENT:
        text_number(text, try->bytes_sent);
        break;
    case COLUMN_BYTES_RECEIVED:
        text_number(text, try->bytes_received);
        break;
    case COLUMN_STICKY_STATUS:
        text_add(text, str_c(sticky_names[try->sticky]));
        break;
    }
}

static struct str get_column(struct context *ctx, const struct variable *variable)
{
    if (!ctx->first_try)
        return STR_NULL;
    struct text text = TEXT_IN(ctx->pool);
    for (const struct upstream_try *try = ctx->first_try; try; try = try->next) {
        if (try != ctx->first_try)
            text_add(&text, try->starts_attempt ? STR(" : ") : STR(", "));
        write_cell(&text, try, (enum column)variable->arg);
    }
    return text_str(&text);
}

static struct str get_sticky_status(struct context *ctx, const struct variable *variable)
{
    for (const struct upstream_try *try = ctx->first_try; try; try = try->next) {
        if (try->sticky != STICKY_UNUSED)
            return get_column(ctx, variable);
    }
    return STR_NULL;
}

/* A try that found no peer has no server. */
static const struct upstream_try *last_selected(const struct context *ctx)
{
    const struct upstream_try *last = NULL;
    for (const struct upstream_try *try = ctx->first_try; try; try = try->next) {
        if (try->server.ptr)
            last = try;
    }
    return last;
}

static struct str get_last_addr(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    const struct upstream_try *try = last_selected(ctx);
    return try ? try->name : STR_NULL;
}

static struct str get_last_server_name(struct context *ctx, const struct variable *variable)
{
    (void)variable;
    const struct upstream_try *try = last_selected(ctx);
    struct endpoint endpoint;
    return try && !endpoint_parse(&endpoint, try->server) ? endpoint.host : STR_NULL;
}

const struct variable upstream_variables[] = {
    {"upstream_addr", VAR_BOTH, get_column, COLUMN_ADDR,
     "The address of each peer tried, or the group's name when there was none. Commas separate tries, colons groups."},
    {"upstream_status", VAR_HTTP, get_column, COLUMN_STATUS, "The status of each try."},
    {"upstream_queue_time", VAR_BOTH, get_column, COLUMN_QUEUE_TIME, "The seconds that each try waited for a peer."},
    {"upstream_connect_time", VAR_BOTH, get_column, COLUMN_CONNECT_TIME,
     "The seconds that each try took to connect, with any TLS handshake."},
    {"upstream_header_time", VAR_HTTP, get_column, COLUMN_HEADER_TIME, "The seconds to each try's response header."},
    {"upstream_first_byte_time", VAR_STREAM, get_column, COLUMN_HEADER_TIME, "The seconds to each try's first byte."},
    {"upstream_response_time", VAR_HTTP, get_column, COLUMN_RESPONSE_TIME, "The seconds that each try took in all."},
    {"upstream_session_time", VAR_STREAM, get_column, COLUMN_RESPONSE_TIME, "The seconds that each try lasted."},
    {"upstream_response_length", VAR_HTTP, get_column, COLUMN_RESPONSE_LENGTH,
     "The bytes that followed each try's response head, with the framing of chunks and FastCGI records."},
    {"upstream_bytes_sent", VAR_BOTH, get_column, COLUMN_BYTES_SENT, "The bytes sent in each try."},
    {"upstream_bytes_received", VAR_BOTH, get_column, COLUMN_BYTES_RECEIVED, "The bytes received in each try."},
    {"upstream_sticky_status", VAR_BOTH, get_sticky_status, COLUMN_STICKY_STATUS,
     "For each try: NEW without a session, HIT if it went to the session's peer, and otherwise MISS."},
    {"upstream_last_addr", VAR_BOTH, get_last_addr, 0, "The address of the last peer tried."},
    {"upstream_last_server_name", VAR_BOTH, get_last_server_name, 0, "The host name of the last peer tried."},
    {0},
};
