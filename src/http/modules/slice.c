/* slice: fetches a response as a series of ranges, each of which can be cached by itself. */
#include "core/variable.h"
#include "http/modules/range.h"
#include "http/output.h"
#include "http/subrequest.h"

#include <inttypes.h>

struct slice_conf {
    size_t size;
};

MODULE_CONF(http_slice, struct slice_conf)

/* What one request asks the backend for. */
struct slice {
    int64_t start, size;
    struct slicing *slicing; /* in a subrequest */
};

/* The stage that joins the slices. */
struct slicing {
    struct http_stage stage;
    int64_t size, total;
    struct str etag;
    int64_t first;         /* where the main request's own slice starts */
    int64_t position, end; /* of the next byte to pass on, and past the last that is needed */
    int64_t slice_end;     /* of the slice in hand */
    bool has_begun, uses_first;
    struct part *part;
};

struct part {
    struct http_subrequest sub;
    struct slicing *slicing;
};

/* The start of the client's one range, where that is certain to be honoured. */
static int64_t wanted_start(const struct http_request *r)
{
    bool is_certain =
        !fields_has(&r->in.fields, FIELD_IF_RANGE) && str_find_char(fields_get(&r->in.fields, FIELD_RANGE), ',') < 0;
    int64_t first = is_certain ? http_range_first_byte(r) : 0;

    return MAX(first, 0);
}

static struct slice *slice_of(const struct http_request *r)
{
    return context_data(&r->ctx, &http_slice_module);
}

static struct str get_range(struct context *ctx, const struct variable *variable)
{
    struct http_request *r = http_request_of(ctx);
    int64_t size = (int64_t)MIN(http_slice_conf(ctx->scope)->size, INT64_MAX / 2);
    /* A background update is for the slice of the request that it is a clone of. */
    struct slice *slice = slice_of(r->parent && r->is_background && r->sub->flags & SUBREQUEST_CLONE ? r->parent : r);

    if (!slice && size && !r->parent && !r->head_sent) {
        slice = context_add_data(ctx, &http_slice_module, sizeof *slice);
        *slice = (struct slice){MIN(wanted_start(r), INT64_MAX - size) / size * size, size};
    }
    if (!slice)
        return STR_NULL;
    return pool_printf(ctx->pool, "bytes=%" PRId64 "-%" PRId64, slice->start, slice->start + slice->size - 1);
}

static void on_part(struct http_subrequest *sub)
{
    http_wake(CONTAINER_OF(sub, struct part, sub)->slicing->stage.request);
}

static bool start_part(struct slicing *slicing)
{
    struct http_request *r = slicing->stage.request;
    struct part *part = slicing->part = POOL_NEW(r->ctx.pool, struct part);

    *part = (struct part){{on_part}, slicing};
    struct http_request *sub = http_subrequest(r, &part->sub, r->uri, r->args, SUBREQUEST_CLONE);

    if (!sub)
        return false;
    struct slice *slice = context_add_data(&sub->ctx, &http_slice_module, sizeof *slice);

    *slice = (struct slice){slicing->position, slicing->size, slicing};
    slicing->slice_end = slicing->position + MIN(slicing->size, slicing->total - slicing->position);
    return true;
}

/* Only now is it known whether the filters after this one honour the client's range. */
static void plan(struct slicing *slicing)
{
    slicing->has_begun = true;
    slicing->end = slicing->total;
    http_range_skip(slicing->stage.request, slicing->size, &slicing->position, &slicing->end);
    slicing->uses_first = slicing->position == slicing->first;
    slicing->slice_end = slicing->position;
    if (slicing->uses_first)
        slicing->slice_end += MIN(slicing->size, slicing->total - slicing->position);
}

static bool join(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct slicing *slicing = CONTAINER_OF(stage, struct slicing, stage);

    if (!slicing->has_begun)
        plan(slicing);
    if (slicing->uses_first)
        chain_move_all(out, in);
    chain_clear(in);
    if (slicing->part)
        http_subrequest_take(&slicing->part->sub, out);
    slicing->position += (int64_t)out->len;
    bool is_over = slicing->part ? slicing->part->sub.done : last;

    if (slicing->part && slicing->part->sub.failed)
        return false;
    if (slicing->position > slicing->slice_end || (is_over && slicing->position < slicing->slice_end)) {
        log_error(&stage->request->ctx.log, LEVEL_ERROR, 0, "slice response does not match its Content-Range");
        return false;
    }
    stage->busy = !is_over || slicing->position < slicing->end;
    return !is_over || !stage->busy || start_part(slicing);
}

/* Returns the length of the whole from Content-Range, or -1 after logging. */
static int64_t check_range(struct http_request *r, const struct slice *slice)
{
    struct str text = fields_get(&r->out.fields, FIELD_CONTENT_RANGE);
    bool has_unit = str_skip(&text, "bytes ");
    int64_t start = str_to_number(str_trim(str_cut(&text, '-'))), last = str_to_number(str_trim(str_cut(&text, '/')));
    int64_t total = str_to_number(str_trim(text));

    if (!has_unit || start < 0 || last < start || (total < 0 && !str_is(str_trim(text), "*")))
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "invalid range in slice response");
    else if (total < 0)
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "no complete length in slice response");
    else if (start != slice->start || last != MIN(start + slice->size, total) - 1)
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "unexpected range in slice response: %" PRId64 "-%" PRId64, start, last);
    else
        return total;
    return -1;
}

static bool check_part(struct http_request *r, const struct slice *slice)
{
    const struct slicing *slicing = slice->slicing;

    if (r->out.status != 206) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "unexpected status code %u in slice response", r->out.status);
        return false;
    }
    if (slicing->etag.ptr && !str_eq(slicing->etag, fields_get(&r->out.fields, FIELD_ETAG))) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "etag mismatch in slice response");
        return false;
    }
    int64_t total = check_range(r, slice);

    if (total >= 0 && total != slicing->total)
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "complete length mismatch in slice response");
    return total == slicing->total;
}

static bool become_whole(struct http_request *r, const struct slice *slice)
{
    struct slicing *slicing = POOL_NEW(r->ctx.pool, struct slicing);

    *slicing = (struct slicing){.stage = {join, .takes_files = true, .busy = true},
                                .size = slice->size,
                                .total = check_range(r, slice),
                                .etag = fields_get(&r->out.fields, FIELD_ETAG),
                                .first = slice->start};
    if (slicing->total < 0)
        return false;
    r->out.status = 200;
    r->out.reason = STR_NULL;
    r->out.content_length = slicing->total;
    fields_remove(&r->out.fields, FIELD_CONTENT_RANGE);
    fields_remove(&r->out.fields, FIELD_ACCEPT_RANGES);
    r->allow_ranges = r->single_range = true;
    http_add_stage(r, &slicing->stage);
    return true;
}

static int filter(struct http_request *r)
{
    const struct slice *slice = slice_of(r);

    if (!slice || (!slice->slicing && r->out.status != 206))
        return 0;
    if (!(slice->slicing ? check_part(r, slice) : become_whole(r, slice)))
        http_abort(r, 502);
    /* A part goes through the other filters once it has joined the whole. */
    return slice->slicing ? STEP_TAKEN : 0;
}

static const struct directive directives[] = {
    {"slice", IN_HTTP_ANY, CONF_SIZE(struct slice_conf, size), "0",
     "Fetch a response in ranges of this size, as $slice_range names them; 0 fetches it whole."},
    {0},
};

static const struct variable variables[] = {
    {"slice_range", VAR_HTTP, get_range, 0, "The slice being fetched, as the value of a Range field."},
    {0},
};

const struct module http_slice_module = {
    .name = "http_slice",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct slice_conf),
    .http = &(const struct http_hooks){.filter = filter},
};
