/* Byte ranges: cuts a 200 of known length down to the parts that the Range field asks for. */
#include "http/modules/range.h"
#include "core/date.h"
#include "http/core.h"
#include "http/output.h"
#include "os/random.h"

#include <inttypes.h>

struct range_conf {
    struct range_limit {
        bool is_set;
        int64_t count;
    } max_ranges;
};

MODULE_CONF(http_range, struct range_conf)

struct range {
    int64_t start, end; /* `end` is one past the last byte */
    size_t head_size;   /* of its part, in a multipart body */
};

struct range_stage {
    struct http_stage stage;
    ARRAY(struct range) ranges;
    int64_t position;   /* of the next input, with one range */
    struct chain whole; /* the input so far, with several */
    struct chain heads; /* of all the parts, which so share their memory */
    struct str closing;
};

enum verdict { SEND_WHOLE, SEND_RANGES, UNSATISFIABLE };

static bool if_range_holds(const struct http_request *r)
{
    struct str validator = fields_get(&r->in.fields, FIELD_IF_RANGE);
    if (!validator.ptr)
        return true;
    if (str_ends(validator, STR("\"")))
        return str_eq(validator, fields_get(&r->out.fields, FIELD_ETAG));
    return r->last_modified != -1 && date_parse(validator) == r->last_modified;
}

/* Reads "first-last", "first-" or "-count". The result is empty if it lies past the end. */
static bool parse_range(struct str text, int64_t length, struct range *range)
{
    struct str first_text = str_trim(str_cut(&text, '-'));
    if (!text.ptr)
        return false;
    text = str_trim(text);
    int64_t first = str_to_number(first_text), last = str_to_number(text);
    if (!first_text.len) {
        *range = (struct range){length - MIN(MAX(last, 0), length), length};
        return text.len && last >= 0;
    }
    *range = (struct range){first, text.len && last < length ? last + 1 : length};
    return first >= 0 && (!text.len || last >= 0);
}

static enum verdict parse_ranges(struct http_request *r, struct range_stage *cut, struct str list, int64_t most)
{
    int64_t length = r->out.content_length, total = 0;
    while (list.ptr) {
        struct range range;
        if (!parse_range(str_cut(&list, ','), length, &range))
            return UNSATISFIABLE;
        if (range.start >= range.end && range.start == 0)
            return SEND_WHOLE;
        if (range.start >= range.end)
            continue;
        /* Overlapping ranges may not add up to more than the body. */
        if ((int64_t)cut->ranges.count == most || range.end - range.start > length - total)
            return SEND_WHOLE;
        total += range.end - range.start;
        *ARRAY_PUSH(r->ctx.pool, &cut->ranges) = range;
    }
    return cut->ranges.count ? SEND_RANGES : UNSATISFIABLE;
}

/* Moves what lies in `range` to `out`, where `in` starts at `position`, and drops the rest. */
static void take_range(const struct range *range, int64_t position, struct chain *in, struct chain *out)
{
    int64_t start = MAX(range->start, position), end = MIN(range->end, position + (int64_t)in->len);
    if (start < end) {
        chain_drop(in, (size_t)(start - position));
        chain_move(out, in, (size_t)(end - start));
    }
    chain_clear(in);
}

static bool run_single(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct range_stage *cut = CONTAINER_OF(stage, struct range_stage, stage);
    int64_t position = cut->position;
    cut->position += (int64_t)in->len;
    take_range(cut->ranges.items, position, in, out);
    return true;
}

int64_t http_range_first_byte(const struct http_request *r)
{
    struct str list = fields_get(&r->in.fields, FIELD_RANGE), unit = STR("bytes=");
    if (!str_istarts(list, unit))
        return 0;
    list = str_drop(list, unit.len);
    return str_to_number(str_trim(str_cut(&list, '-')));
}

void http_range_skip(struct http_request *r, int64_t unit, int64_t *start, int64_t *end)
{
    for (struct http_stage *stage = r->first_stage; stage; stage = stage->next) {
        if (stage->run != run_single)
            continue;
        struct range_stage *cut = CONTAINER_OF(stage, struct range_stage, stage);
        *start = cut->position = cut->ranges.items->start / unit * unit;
        *end = cut->ranges.items->end;
    }
}

static bool run_multipart(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct range_stage *cut = CONTAINER_OF(stage, struct range_stage, stage);
    chain_move_all(&cut->whole, in);
    if (!last)
        return true;
    ARRAY_FOR(range, &cut->ranges) {
        if ((int64_t)cut->whole.len < range->end) {
            log_error(&stage->request->ctx.log, LEVEL_ERROR, 0, "the response ended before a requested range");
            return false;
        }
        struct chain copy = {0};
        chain_share(&copy, &cut->whole);
        chain_move(out, &cut->heads, range->head_size);
        take_range(range, 0, &copy, out);
    }
    chain_copy(out, cut->closing);
    chain_clear(&cut->whole);
    return true;
}

static struct str content_range(struct http_request *r, const struct range *range)
{
    return pool_printf(r->ctx.pool, "bytes %" PRId64 "-%" PRId64 "/%" PRId64, range->start, range->end - 1,
                       r->out.content_length);
}

static void prepare_single(struct http_request *r, struct range_stage *cut)
{
    const struct range *range = cut->ranges.items;
    fields_set(&r->out.fields, r->ctx.pool, FIELD_CONTENT_RANGE, content_range(r, range));
    r->out.content_length = range->end - range->start;
    cut->stage.run = run_single;
}

static void prepare_multipart(struct http_request *r, struct range_stage *cut)
{
    struct pool *pool = r->ctx.pool;
    const char *boundary = pool_printf(pool, "%020" PRIu64, random_fast()).ptr;
    struct str type = fields_get(&r->out.fields, FIELD_CONTENT_TYPE);
    const char *type_line = type.len ? pool_printf(pool, "Content-Type: %.*s\r\n", STR_ARG(type)).ptr : "";
    cut->closing = pool_printf(pool, "\r\n--%s--\r\n", boundary);
    int64_t length = (int64_t)cut->closing.len;
    ARRAY_FOR(range, &cut->ranges) {
        struct str head = pool_printf(pool, "\r\n--%s\r\n%sContent-Range: %s\r\n\r\n", boundary, type_line,
                                      content_range(r, range).ptr);
        chain_copy(&cut->heads, head);
        range->head_size = head.len;
        length += (int64_t)head.len + range->end - range->start;
    }
    r->out.content_length = length;
    fields_set(&r->out.fields, pool, FIELD_CONTENT_TYPE,
               pool_printf(pool, "multipart/byteranges; boundary=%s", boundary));
    fields_remove(&r->out.fields, FIELD_CONTENT_RANGE);
    chain_clear_with(&cut->whole, pool);
    chain_clear_with(&cut->heads, pool);
    cut->stage.run = run_multipart;
}

static int offer_ranges(struct http_request *r)
{
    if (!fields_has(&r->out.fields, FIELD_ACCEPT_RANGES))
        fields_push(&r->out.fields, r->ctx.pool,
                    (struct field){STR("Accept-Ranges"), STR("bytes"), FIELD_ACCEPT_RANGES});
    return 0;
}

static int cut_ranges(struct http_request *r)
{
    if (!r->allow_ranges || r->out.status != 200 || r != r->main || r->out.content_length == LENGTH_UNKNOWN ||
        r->in.version < HTTP_10)
        return 0;
    const struct range_limit *limit = &http_range_conf(r->ctx.scope)->max_ranges;
    int64_t most = limit->is_set ? limit->count : INT64_MAX;
    if (!most)
        return 0;
    struct str list = fields_get(&r->in.fields, FIELD_RANGE), unit = STR("bytes=");
    if (list.len <= unit.len || !str_istarts(list, unit) || !if_range_holds(r))
        return offer_ranges(r);

    struct range_stage *cut = POOL_NEW(r->ctx.pool, struct range_stage);
    enum verdict verdict = parse_ranges(r, cut, str_drop(list, unit.len), r->single_range ? 1 : most);
    if (verdict == SEND_WHOLE)
        return offer_ranges(r);
    if (verdict == UNSATISFIABLE) {
        fields_set(&r->out.fields, r->ctx.pool, FIELD_CONTENT_RANGE,
                   pool_printf(r->ctx.pool, "bytes */%" PRId64, r->out.content_length));
        return 416;
    }
    r->out.status = 206;
    r->out.reason = STR_NULL;
    if (cut->ranges.count == 1)
        prepare_single(r, cut);
    else
        prepare_multipart(r, cut);
    cut->stage.takes_files = true;
    http_add_stage(r, &cut->stage);
    return 0;
}

static bool set_max_ranges(struct conf *cf, void *field)
{
    struct range_limit *limit = field;
    *limit = (struct range_limit){true, str_to_number(cf->args[0])};
    return limit->count >= 0 || conf_invalid(cf, cf->args[0]);
}

static const struct directive directives[] = {
    {"max_ranges", IN_HTTP_ANY, CONF_CUSTOM(struct range_conf, max_ranges, set_max_ranges, 1, 1, "number", 0), NULL,
     "The most ranges in a request; one with more gets the whole response. 0 turns ranges off."},
    {0},
};

const struct module http_range_module = {
    .name = "http_range",
    .directives = directives,
    .conf_size = sizeof(struct range_conf),
    .always = true,
    .http = &(const struct http_hooks){.filter = cut_ranges},
};
