/* Answering a request from an entry, whole or still growing. */
#include "http/cache/query.h"
#include "http/output.h"
#include "http/proxy/relay.h"

void cache_stop_waiting(struct cache_query *q)
{
    timer_stop(&q->timer);
    if (q->reader)
        reader_leave(q->reader);
    q->reader = NULL;
    q->is_streaming = false;
}

static void cancel(struct http_producer *producer)
{
    struct cache_query *q = CONTAINER_OF(producer, struct cache_query, producer);

    cache_stop_waiting(q);
    if (q->fill)
        cache_fill_orphaned(q->fill);
}

static void on_drain(struct http_producer *producer)
{
    cache_stream_more(CONTAINER_OF(producer, struct cache_query, producer));
}

void cache_wait(struct cache_query *q)
{
    q->producer = (struct http_producer){cancel, on_drain, true, q->f->conf->ignore_client_abort};
    http_set_producer(q->f->r, &q->producer);
}

/* Returns false if the response has taken the request elsewhere. */
static bool prepare_head(struct cache_query *q, bool is_whole)
{
    struct fetch *f = q->f;
    struct http_request *r = f->r;

    if (q->is_update) {
        http_abort(r, f->response->status);
        return false;
    }
    if (relay_diverts(f))
        return false;
    relay_copy_head(f);
    r->skip_conditionals = false;
    r->allow_ranges |= q->conf->rfc9111 || fields_has(&r->out.fields, FIELD_ACCEPT_RANGES);
    r->single_range = !is_whole;
    if (r->out.status == 200)
        fields_remove(&r->out.fields, FIELD_ACCEPT_RANGES);
    return true;
}

void cache_serve(struct cache_query *q, enum cache_status status, const struct response_head *head)
{
    struct cache_entry *entry = q->entry;
    struct http_request *r = q->f->r;
    struct chain body = {0};

    q->status = status;
    q->is_from_entry = true;
    q->f->response = head ? head : &entry->meta.head;
    q->f->last_modified = head ? NULL : &entry->last_modified;
    if (!prepare_head(q, true))
        return;
    if (!(entry->meta.flags & ENTRY_FROM_HEAD) || r->in.method != METHOD_HEAD)
        r->out.content_length = (int64_t)entry->body.len;
    if (!http_send_head(r))
        return;
    if (entry->body.bytes)
        chain_add_memory(&body, q->holder ? q->holder : &entry->block, str_of(entry->body.bytes, entry->body.len));
    else
        chain_add_file(&body, q->holder, ENTRY_HEADER_SIZE, entry->body.len);
    http_send_body(r, &body, true);
}

void cache_stream(struct cache_query *q)
{
    struct http_request *r = q->f->r;
    const struct cache_meta *shared = q->is_from_entry ? &q->entry->meta : NULL;
    bool lacks_body = shared ? shared->flags & ENTRY_FROM_HEAD : q->f->request.method == METHOD_HEAD;

    if (!prepare_head(q, false))
        return;
    if (lacks_body && r->in.method != METHOD_HEAD)
        r->out.content_length = LENGTH_UNKNOWN;
    q->is_streaming = true;
    if (http_send_head(r))
        cache_stream_more(q);
    else
        cache_stop_waiting(q);
}

void cache_stream_more(struct cache_query *q)
{
    struct http_request *r = q->f->r;
    struct chain body = {0};

    if (!q->is_streaming || http_backlog(r) >= HTTP_BACKLOG_LIMIT)
        return;
    enum feed_outcome outcome = reader_take(q->reader, &body);

    if (outcome != FEED_PENDING)
        cache_stop_waiting(q);
    if (body.len || outcome != FEED_PENDING)
        http_send_body(r, &body, outcome == FEED_STORED || outcome == FEED_UNSHARED);
    if (outcome == FEED_FAILED)
        http_cut_short(r);
}
