/* The rules of caching. Times are in milliseconds unless they say otherwise. */
#include "http/cache/policy.h"
#include "core/date.h"

/* Without an explicit lifetime, a response stays fresh for a tenth of the time since it last changed. */
#define HEURISTIC_FRACTION 10
#define LONGEST_HEURISTIC ((time_t)24 * 3600)
#define LATEST_SECOND ((int64_t)1 << 40)
#define VALIDATORS (FIELD_BIT(FIELD_ETAG) | FIELD_BIT(FIELD_LAST_MODIFIED))

time_t policy_validity(const struct cache_conf *conf, unsigned status)
{
    ARRAY_FOR(valid, &conf->valid)
        if (!valid->status || valid->status == status)
            return MIN(valid->seconds, LATEST_SECOND);
    return -1;
}

static bool heeds(const struct cache_query *q, enum ignored_field field)
{
    return !(q->f->conf->ignore_headers & field);
}

/* The last second in which X-Accel-Expires lets the response be used: 0 for never, -1 if it does not say. */
static time_t accel_expiry(const struct cache_query *q, const struct fields *fields)
{
    struct str value = heeds(q, IGNORE_ACCEL_EXPIRES) ? fields_get(fields, FIELD_X_ACCEL_EXPIRES) : STR_NULL;
    bool is_absolute = str_skip(&value, "@");
    int64_t seconds = MIN(str_to_number(value), LATEST_SECOND);

    return is_absolute || seconds <= 0 ? seconds : clock_wall() + seconds;
}

/* In seconds; -1 if it does not say. */
static time_t controlled_lifetime(const struct cache_control *control)
{
    if (control_has(control, CONTROL_S_MAXAGE))
        return control->seconds[CONTROL_S_MAXAGE];
    return control_has(control, CONTROL_MAX_AGE) ? (time_t)control->seconds[CONTROL_MAX_AGE] : -1;
}

/* The last second in which the response may be used; 0 for never. */
static time_t nginx_expiry(const struct cache_query *q, const struct response_head *head,
                           const struct cache_control *control)
{
    time_t lifetime = controlled_lifetime(control);

    if (control_has(control, CONTROL_NO_CACHE) || control_has(control, CONTROL_NO_STORE) ||
        control_has(control, CONTROL_PRIVATE))
        return 0;
    if (lifetime < 0 && heeds(q, IGNORE_EXPIRES) && fields_has(&head->fields, FIELD_EXPIRES)) {
        time_t expires = date_parse(fields_get(&head->fields, FIELD_EXPIRES));

        return expires < clock_wall() ? 0 : expires;
    }
    if (lifetime < 0)
        lifetime = policy_validity(q->conf, head->status);
    return lifetime > 0 ? clock_wall() + lifetime : 0;
}

static bool is_heuristically_cacheable(unsigned status)
{
    static const unsigned statuses[] = {200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501};

    for (size_t i = 0; i < COUNT_OF(statuses); i++)
        if (statuses[i] == status)
            return true;
    return false;
}

/* The form with dashes and a full year is for cookies, and no HTTP date. */
static time_t standard_date(const struct fields *fields, enum field_id id)
{
    struct str text = fields_get(fields, id);

    return text.len == sizeof "Sun, 06-Nov-1994 08:49:37 GMT" - 1 && text.ptr[7] == '-' ? -1 : date_parse(text);
}

static time_t date_of(const struct fields *fields)
{
    time_t date = standard_date(fields, FIELD_DATE);

    return date < 0 ? clock_wall() : date;
}

/* RFC 9111, 4.2.3. */
static uint64_t initial_age(const struct cache_query *q, const struct fields *fields)
{
    struct str ages = fields_get(fields, FIELD_AGE), first = str_trim(str_cut(&ages, ','));
    int64_t stated = MAX(control_parse_seconds(first), 0);
    /* A Date is rounded down, so the response may be up to a second younger. */
    uint64_t dated = ((uint64_t)date_of(fields) + 1) * 1000, apparent = clock_wall_ms() - MIN(dated, clock_wall_ms());

    return MAX(apparent, (uint64_t)stated * 1000 + (clock_now() - q->f->started));
}

/* In seconds; -1 if nothing makes the response cacheable. RFC 9111, 4.2.1 and 4.2.2. */
static time_t standard_lifetime(const struct cache_query *q, const struct response_head *head,
                                const struct cache_control *control, bool heeds_expires)
{
    const struct fields *fields = &head->fields;
    time_t lifetime = controlled_lifetime(control), modified = standard_date(fields, FIELD_LAST_MODIFIED);

    if (lifetime >= 0)
        return lifetime;
    if (heeds_expires && fields_has(fields, FIELD_EXPIRES))
        return MAX(standard_date(fields, FIELD_EXPIRES) - date_of(fields), 0);
    if ((lifetime = policy_validity(q->conf, head->status)) >= 0)
        return lifetime ? lifetime : -1;
    if (!is_heuristically_cacheable(head->status) && !control_has(control, CONTROL_PUBLIC))
        return -1;
    return modified < 0 ? 0 : MIN(MAX(date_of(fields) - modified, 0) / HEURISTIC_FRACTION, LONGEST_HEURISTIC);
}

/* RFC 9111, 3.5. */
static bool may_be_shared(const struct cache_query *q, const struct cache_control *control)
{
    return !fields_has(&q->f->r->in.fields, FIELD_AUTHORIZATION) || control_has(control, CONTROL_PUBLIC) ||
           control_has(control, CONTROL_S_MAXAGE) || control_has(control, CONTROL_MUST_REVALIDATE);
}

static bool judge_by_standard(const struct cache_query *q, struct cache_meta *meta, const struct cache_control *control,
                              bool heeds_expires)
{
    bool is_forbidden = control_has(control, CONTROL_MUST_UNDERSTAND) ? !http_reason(meta->head.status).len
                                                                      : control_has(control, CONTROL_NO_STORE);
    time_t lifetime = standard_lifetime(q, &meta->head, control, heeds_expires);

    if (is_forbidden || control_has(control, CONTROL_PRIVATE) || lifetime < 0)
        return false;
    meta->expires = meta->born + (control_has(control, CONTROL_NO_CACHE) ? 0 : (uint64_t)lifetime * 1000);
    if (control_has(control, CONTROL_NO_CACHE) || control_has(control, CONTROL_MUST_REVALIDATE) ||
        control_has(control, CONTROL_PROXY_REVALIDATE) || control_has(control, CONTROL_S_MAXAGE))
        meta->flags |= ENTRY_NEVER_STALE;
    return meta->head.fields.present & VALIDATORS ||
           meta->expires + MAX(meta->while_updating, meta->if_error) > clock_wall_ms();
}

static bool judge_times(const struct cache_query *q, struct cache_meta *meta)
{
    const struct fields *fields = &meta->head.fields;
    bool is_standard = q->conf->rfc9111;
    struct cache_control control = {0};
    bool is_targeted = is_standard && heeds(q, IGNORE_CACHE_CONTROL) && control_for_cdn(fields, &control);
    time_t last_second = accel_expiry(q, fields);

    if (!is_targeted && heeds(q, IGNORE_CACHE_CONTROL))
        control = control_of(fields);
    meta->born = clock_wall_ms() - MIN(initial_age(q, fields), clock_wall_ms());
    meta->while_updating = control_ms(&control, CONTROL_STALE_WHILE_REVALIDATE);
    meta->if_error = control_ms(&control, CONTROL_STALE_IF_ERROR);
    if (!is_standard && !control_has(&control, CONTROL_STALE_IF_ERROR))
        meta->if_error = meta->while_updating;
    if (is_standard && !may_be_shared(q, &control))
        return false;
    if (is_standard && last_second < 0)
        return judge_by_standard(q, meta, &control, !is_targeted && heeds(q, IGNORE_EXPIRES));
    if (last_second < 0)
        last_second = nginx_expiry(q, &meta->head, &control);
    meta->expires = ((uint64_t)last_second + 1) * 1000;
    return last_second > 0;
}

bool policy_judge(const struct cache_query *q, struct cache_meta *meta)
{
    const struct fields *fields = &meta->head.fields;

    if (meta->head.status < 200 || meta->head.status == 304 ||
        (heeds(q, IGNORE_SET_COOKIE) && fields_has(fields, FIELD_SET_COOKIE)))
        return false;
    if (heeds(q, IGNORE_VARY) && fields_has(fields, FIELD_VARY)) {
        if (fields_has_token(fields, FIELD_VARY, STR("*")))
            return false;
        meta->vary = fields_joined(fields, q->f->r->ctx.pool, FIELD_VARY);
        meta->variant = policy_variant(q, meta->vary);
    }
    return judge_times(q, meta);
}

/* RFC 9111, 3.1. */
static bool is_for_one_hop(const struct fields *fields, const struct field *field)
{
    return field->id == FIELD_PROXY_AUTHENTICATE || field->id == FIELD_PROXY_AUTHORIZATION ||
           str_ieq(field->name, STR("Proxy-Authentication-Info")) ||
           fields_has_token(fields, FIELD_CONNECTION, field->name);
}

struct fields policy_stored_fields(const struct cache_query *q, const struct fields *fields)
{
    struct pool *pool = q->f->r->ctx.pool;
    struct fields stored = {0};

    ARRAY_FOR(field, fields)
        if (!(FIELD_BIT(field->id) & FIELDS_HOP_BY_HOP) && !(q->conf->rfc9111 && is_for_one_hop(fields, field)))
            fields_push(&stored, pool, *field);
    if (q->conf->rfc9111 && !fields_has(&stored, FIELD_DATE))
        fields_add(&stored, pool, FIELD_DATE, pool_str(pool, date_now(DATE_HTTP)));
    return stored;
}

struct fields policy_updated_fields(const struct cache_query *q, const struct fields *stored, const struct fields *news)
{
    /* These describe the stored bytes, which stay as they are. */
    const uint64_t fixed = FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_CONTENT_ENCODING) |
                           FIELD_BIT(FIELD_CONTENT_RANGE) | FIELD_BIT(FIELD_STATUS);
    const uint64_t about_time = FIELD_BIT(FIELD_CACHE_CONTROL) | FIELD_BIT(FIELD_EXPIRES) |
                                FIELD_BIT(FIELD_X_ACCEL_EXPIRES) | FIELD_BIT(FIELD_DATE) | FIELD_BIT(FIELD_AGE);
    uint64_t updatable = q->conf->rfc9111 ? ~fixed : about_time;
    struct fields changes = policy_stored_fields(q, news), updated = {0};
    struct pool *pool = q->f->r->ctx.pool;

    ARRAY_FOR(field, stored)
        if (field->id != FIELD_AGE &&
            !(FIELD_BIT(field->id) & updatable && fields_get_named(&changes, field->name).ptr))
            fields_push(&updated, pool, *field);
    ARRAY_FOR(field, &changes)
        if (FIELD_BIT(field->id) & updatable)
            fields_push(&updated, pool, *field);
    return updated;
}

static void add_selecting_value(const struct cache_query *q, struct text *out, struct str name, struct str value)
{
    bool is_token_list = str_ieq(name, STR("Accept-Encoding")) || str_ieq(name, STR("Accept-Language")) ||
                         str_ieq(name, STR("Accept-Charset"));

    if (!is_token_list && (!q->conf->rfc9111 || str_find_char(value, '"') >= 0 || field_id_of(name) == FIELD_COOKIE)) {
        text_add(out, value);
        return;
    }
    if (is_token_list && q->conf->rfc9111)
        value = pool_lower(out->pool, value);
    for (struct str item; str_next_item(&value, ',', &item);) {
        text_add(out, item);
        text_char(out, ',');
    }
}

struct str policy_variant(const struct cache_query *q, struct str vary)
{
    const struct http_request *r = q->f->r;
    struct text out = TEXT_IN(r->ctx.pool);

    for (struct str names; str_next_item(&vary, ',', &names);) {
        for (struct str name; str_next_item(&names, ' ', &name);) {
            struct str value = fields_joined_named(&r->in.fields, r->ctx.pool, name);

            text_add(&out, pool_lower(r->ctx.pool, name));
            if (value.ptr) {
                text_char(&out, ':');
                add_selecting_value(q, &out, name, value);
            }
            text_char(&out, '\n');
        }
    }
    return text_str(&out);
}

bool policy_suits(const struct cache_query *q, const struct cache_meta *meta)
{
    /* With conversion turned off, it is for the key to tell the methods apart. */
    bool trusts_key = q->f->gateway->kind == BACKEND_PROXY && !q->conf->convert_head && !q->conf->rfc9111;

    if (meta->flags & ENTRY_FROM_HEAD && q->f->r->in.method != METHOD_HEAD && !trusts_key)
        return false;
    return !meta->vary.len || str_eq(policy_variant(q, meta->vary), meta->variant);
}

static bool is_too_old(const struct cache_control *wishes, const struct cache_meta *meta)
{
    return control_has(wishes, CONTROL_NO_CACHE) ||
           (control_has(wishes, CONTROL_MAX_AGE) &&
            clock_wall_ms() >= meta->born + control_ms(wishes, CONTROL_MAX_AGE));
}

bool policy_is_fresh(const struct cache_query *q, const struct cache_meta *meta)
{
    const struct cache_control *wishes = &q->wishes;
    uint64_t grace = meta->flags & ENTRY_NEVER_STALE ? 0 : control_ms(wishes, CONTROL_MAX_STALE);

    return !is_too_old(wishes, meta) && clock_wall_ms() + control_ms(wishes, CONTROL_MIN_FRESH) < meta->expires + grace;
}

bool policy_allows_stale(const struct cache_query *q, const struct cache_meta *meta, unsigned condition)
{
    const unsigned no_answer = ON_ERROR | ON_TIMEOUT | ON_INVALID_HEADER;
    const unsigned server_error = ON_HTTP_500 | ON_HTTP_502 | ON_HTTP_503 | ON_HTTP_504;
    uint64_t grace = 0;

    if (meta->flags & ENTRY_NEVER_STALE || (condition == ON_UPDATING && is_too_old(&q->wishes, meta)))
        return false;
    if (q->conf->use_stale & condition && !(q->conf->use_stale & ON_OFF))
        return true;
    if (condition == ON_UPDATING)
        grace = meta->while_updating;
    else if (condition & (no_answer | (q->conf->rfc9111 ? server_error : 0)))
        grace = MAX(meta->if_error, control_ms(&q->wishes, CONTROL_STALE_IF_ERROR));
    return grace && clock_wall_ms() < meta->expires + grace;
}
