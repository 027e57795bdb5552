/* Gathers access-log lines on each loop, and writes them whole, perhaps compressed. */
#include "event/modules/access_log/sink.h"

#include "config.h"
#include "event/loop.h"

#include <errno.h>
#include <limits.h>

#if WEIR_HAVE_LIBZLIB
#define ZLIB_CONST
#include <zlib.h>
#endif

#define COMPLAINT_INTERVAL 60000

/* A log without "buffer" writes a turn's first line at once, and the others together before the turn ends, in
 * pieces that even a pipe keeps whole. */
#define TURN_BATCH PIPE_BUF

struct log_buffer {
    struct log_sink *sink;
    struct link link;
    struct timer timer;
    struct defer end_of_turn;
    size_t len, capacity;
    char bytes[];
};

static _Thread_local struct list buffers;

bool log_complaint_is_due(_Atomic uint64_t *complained_at)
{
    uint64_t last = atomic_load(complained_at);
    if (last && clock_now() < last + COMPLAINT_INTERVAL)
        return false;
    return atomic_compare_exchange_strong(complained_at, &last, clock_now());
}

#if WEIR_HAVE_LIBZLIB
/* Each write is a gzip member of its own, so the file can be read at any time. */
static bool write_compressed(const struct log_sink *sink, struct str lines)
{
    z_stream stream = {.next_in = (const Bytef *)lines.ptr, .avail_in = (uInt)lines.len};
    if (deflateInit2(&stream, sink->buffering.gzip, Z_DEFLATED, MAX_WBITS + 16, 8, Z_DEFAULT_STRATEGY) != Z_OK) {
        errno = ENOMEM;
        return false;
    }
    stream.avail_out = (uInt)deflateBound(&stream, lines.len);
    char *member = memory_raw(stream.avail_out);
    stream.next_out = (Bytef *)member;
    deflate(&stream, Z_FINISH);
    size_t len = stream.total_out;
    deflateEnd(&stream);

    bool written = logfile_write(sink->file, str_of(member, len), 0);
    free(member);
    return written;
}
#endif

static bool write_encoded(const struct log_sink *sink, struct str lines)
{
#if WEIR_HAVE_LIBZLIB
    if (sink->buffering.gzip)
        return write_compressed(sink, lines);
#endif
    return logfile_write(sink->file, lines, 0);
}

static void write_lines(struct log_sink *sink, struct str lines)
{
    if (write_encoded(sink, lines))
        return;
    int error = errno;
    if (log_complaint_is_due(&sink->complained_at))
        log_error(NULL, logfile_is_syslog(sink->file) ? LEVEL_WARN : LEVEL_ALERT, error, "write() to \"%.*s\" failed",
                  STR_ARG(logfile_name(sink->file)));
}

static void flush(struct log_buffer *buffer)
{
    if (buffer->len)
        write_lines(buffer->sink, str_of(buffer->bytes, buffer->len));
    buffer->len = 0;
    timer_stop(&buffer->timer);
}

static void flush_on_time(struct timer *timer)
{
    flush(CONTAINER_OF(timer, struct log_buffer, timer));
}

static void flush_after_turn(struct defer *defer)
{
    flush(CONTAINER_OF(defer, struct log_buffer, end_of_turn));
}

static void destroy_buffer(void *local)
{
    struct log_buffer *buffer = local;
    flush(buffer);
    defer_cancel(&buffer->end_of_turn);
    link_remove(&buffer->link);
    free(buffer);
}

static struct log_buffer *buffer_of(struct log_sink *sink, const struct cycle *cycle)
{
    void **local = cycle_local(cycle, sink->local);
    if (!*local) {
        size_t capacity = sink->buffering.size ? sink->buffering.size : TURN_BATCH;
        struct log_buffer *buffer = memory_raw(sizeof(*buffer) + capacity);
        *buffer = (struct log_buffer){
            .sink = sink, .timer.fire = flush_on_time, .end_of_turn.run = flush_after_turn, .capacity = capacity};
        list_append(&buffers, &buffer->link);
        *local = buffer;
    }
    return *local;
}

void log_sink_write(struct log_sink *sink, const struct cycle *cycle, struct str line)
{
    if (logfile_is_syslog(sink->file)) {
        write_lines(sink, line);
        return;
    }

    /* A cycle that has been replaced may linger for days, so its lines do not wait either. */
    struct log_buffer *buffer = buffer_of(sink, cycle);
    bool may_wait = sink->buffering.size && cycle == cycle_current;
    bool is_first = !may_wait && !link_is_listed(&buffer->end_of_turn.link);
    if (is_first)
        loop_defer(&buffer->end_of_turn);

    if (is_first || line.len > buffer->capacity - buffer->len)
        flush(buffer);
    if (is_first || line.len > buffer->capacity) {
        write_lines(sink, line);
        return;
    }
    if (!buffer->len && sink->buffering.flush)
        timer_set(&buffer->timer, sink->buffering.flush);
    memcpy(buffer->bytes + buffer->len, line.ptr, line.len);
    buffer->len += line.len;
}

void log_sinks_flush(void)
{
    LIST_FOR(buffer, &buffers, struct log_buffer, link) {
        flush(buffer);
    }
}

struct log_sink *log_sink_create(struct conf *cf, struct logfile *file)
{
    struct log_sink *sink = POOL_NEW(cf->pool, struct log_sink);
    sink->file = file;
    sink->local = cycle_reserve_local(cf->cycle, destroy_buffer);
    return sink;
}
