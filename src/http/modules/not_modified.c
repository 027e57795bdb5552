/* Conditional requests: turns a 200 into a 304 or 412 as the If-* fields ask. */
#include "http/modules/not_modified.h"
#include "core/date.h"
#include "http/core.h"

#define CONDITIONS                                                                                                     \
    (FIELD_BIT(FIELD_IF_MATCH) | FIELD_BIT(FIELD_IF_NONE_MATCH) | FIELD_BIT(FIELD_IF_MODIFIED_SINCE) |                 \
     FIELD_BIT(FIELD_IF_UNMODIFIED_SINCE))

enum comparison { COMPARE_OFF, COMPARE_EXACT, COMPARE_BEFORE };

struct not_modified_conf {
    unsigned comparison;
};

MODULE_CONF(http_not_modified, struct not_modified_conf)

/* Takes the next tag of a list. A comma inside quotes is part of the tag. */
static struct str next_tag(struct str *list)
{
    size_t len = 0;
    for (bool quoted = false; len < list->len && (quoted || list->ptr[len] != ','); len++)
        quoted ^= list->ptr[len] == '"';
    struct str tag = str_trim(str_take(*list, len));
    *list = str_drop(*list, len + 1);
    return tag;
}

static bool lists_etag(const struct http_request *r, enum field_id id, bool weakly)
{
    struct str list = fields_get(&r->in.fields, id), etag = fields_get(&r->out.fields, FIELD_ETAG);
    if (str_is(list, "*"))
        return true;
    if (weakly)
        str_skip(&etag, "W/");
    while (list.len && etag.len) {
        struct str tag = next_tag(&list);
        if (weakly)
            str_skip(&tag, "W/");
        if (str_eq(tag, etag))
            return true;
    }
    return false;
}

/* By the standard, a date counts only where there is no list of tags. */
static struct str date_in(const struct http_request *r, enum field_id id, enum field_id tags, bool by_standard)
{
    return by_standard && fields_has(&r->in.fields, tags) ? STR_NULL : fields_get(&r->in.fields, id);
}

static bool precondition_fails(const struct http_request *r, bool by_standard)
{
    struct str since = date_in(r, FIELD_IF_UNMODIFIED_SINCE, FIELD_IF_MATCH, by_standard);
    if (since.ptr && (r->last_modified == -1 || date_parse(since) < r->last_modified))
        return true;
    return fields_has(&r->in.fields, FIELD_IF_MATCH) && !lists_etag(r, FIELD_IF_MATCH, false);
}

static bool is_modified_since(const struct http_request *r, struct str date, bool by_standard)
{
    unsigned comparison = http_not_modified_conf(r->ctx.scope)->comparison;
    if (r->last_modified == -1 || comparison == COMPARE_OFF)
        return true;
    time_t since = date_parse(date);
    return comparison == COMPARE_EXACT && !by_standard ? since != r->last_modified : since < r->last_modified;
}

static bool client_is_current(const struct http_request *r, bool by_standard)
{
    struct str since = date_in(r, FIELD_IF_MODIFIED_SINCE, FIELD_IF_NONE_MATCH, by_standard);
    if (since.ptr && is_modified_since(r, since, by_standard))
        return false;
    return fields_has(&r->in.fields, FIELD_IF_NONE_MATCH) ? lists_etag(r, FIELD_IF_NONE_MATCH, true)
                                                          : since.ptr != NULL;
}

int http_check_conditions(struct http_request *r, bool by_standard)
{
    if (!(r->in.fields.present & CONDITIONS) || r->out.status != 200 || r != r->main || r->skip_conditionals)
        return 0;
    r->skip_conditionals = true;
    if (precondition_fails(r, by_standard))
        return 412;
    if (!client_is_current(r, by_standard))
        return 0;
    r->out.status = 304;
    r->out.reason = STR_NULL;
    r->out.content_length = LENGTH_UNKNOWN;
    r->header_only = true;
    fields_remove(&r->out.fields, FIELD_CONTENT_TYPE);
    fields_remove(&r->out.fields, FIELD_CONTENT_ENCODING);
    fields_remove(&r->out.fields, FIELD_ACCEPT_RANGES);
    return 0;
}

static int check_conditions(struct http_request *r)
{
    return http_check_conditions(r, false);
}

static const struct conf_name comparisons[] = {
    {"off", COMPARE_OFF}, {"exact", COMPARE_EXACT}, {"before", COMPARE_BEFORE}, {0}};

static const struct directive directives[] = {
    {"if_modified_since", IN_HTTP_ANY, CONF_ENUM(struct not_modified_conf, comparison, comparisons), "exact",
     "When If-Modified-Since gives a 304: never, for the response's own time, or for that and any later time."},
    {0},
};

const struct module http_not_modified_module = {
    .name = "http_not_modified",
    .directives = directives,
    .conf_size = sizeof(struct not_modified_conf),
    .always = true,
    .http = &(const struct http_hooks){.filter = check_conditions},
};
