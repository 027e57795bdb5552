/* sub_filter: replaces strings in a response as it passes. */
#include "http/core.h"
#include "http/output.h"

struct sub_rule {
    const struct template *pattern, *replacement;
};

typedef ARRAY(struct sub_rule) rule_array;

struct http_sub_conf {
    rule_array rules;
    bool once, keeps_last_modified;
    struct http_types types;
};

MODULE_CONF(http_sub, struct http_sub_conf)

/* A rule as it stands for one response. */
struct search {
    struct str pattern; /* in lower case; emptied once it is spent */
    const struct template *template;
    struct str replacement; /* absent until the first match */
};

struct substitution {
    struct http_stage stage;
    ARRAY(struct search) searches;
    size_t live; /* how many are not spent */
    bool once;
    bool can_start[256]; /* by a match's first byte */
    struct chain held;   /* input that is not yet known to lie outside a match */
};

enum likeness { DIFFERS, MATCHES, MATCHES_SO_FAR };

static enum likeness compare(const struct span *span, size_t offset, struct str pattern)
{
    for (size_t i = 0; i < pattern.len; i++, offset++) {
        if (offset == span->len) {
            span = span->next;
            offset = 0;
            if (!span)
                return MATCHES_SO_FAR;
        }
        if (char_lower(span->ptr[offset]) != pattern.ptr[i])
            return DIFFERS;
    }
    return MATCHES;
}

/* Where a search matches, or may yet. */
struct hit {
    size_t offset;
    struct search *search; /* NULL if there is none in the span */
    enum likeness likeness;
};

/* The leftmost hit in the first span held. At one place, the rule that was written first wins. */
static struct hit find_hit(struct substitution *sub, bool ended)
{
    const struct span *span = sub->held.first;
    for (size_t offset = 0; offset < span->len; offset++) {
        if (!sub->can_start[(uint8_t)span->ptr[offset]])
            continue;
        ARRAY_FOR(search, &sub->searches) {
            enum likeness likeness = search->pattern.len ? compare(span, offset, search->pattern) : DIFFERS;
            if (likeness == MATCHES || (likeness == MATCHES_SO_FAR && !ended))
                return (struct hit){offset, search, likeness};
        }
    }
    return (struct hit){span->len};
}

static void replace(struct substitution *sub, struct search *search, struct chain *out)
{
    if (!search->replacement.ptr)
        search->replacement = template_eval(search->template, &sub->stage.request->ctx);
    chain_drop(&sub->held, search->pattern.len);
    chain_copy(out, search->replacement);
    if (sub->once) {
        search->pattern.len = 0;
        sub->live--;
    }
}

/* Replacements may be far longer than what they replace, so it pauses, as `busy`, when it has said enough. */
static bool run_substitution(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct substitution *sub = CONTAINER_OF(stage, struct substitution, stage);
    size_t limit = out->len + HTTP_BACKLOG_LIMIT;
    if (!stage->busy)
        chain_move_all(&sub->held, in);

    stage->busy = false;
    while (sub->held.len && sub->live && !stage->busy) {
        struct hit hit = find_hit(sub, last && !in->len);
        chain_copy(out, str_of(sub->held.first->ptr, hit.offset));
        chain_drop(&sub->held, hit.offset);
        if (hit.likeness == MATCHES)
            replace(sub, hit.search, out);
        else if (hit.search && !in->len)
            return true;
        else if (hit.search || !sub->held.len)
            chain_move_all(&sub->held, in);
        stage->busy = sub->held.len && out->len >= limit;
    }
    if (!sub->live) {
        chain_move_all(out, &sub->held);
        chain_move_all(out, in);
        stage->busy = false;
    }
    return true;
}

static void add_search(struct substitution *sub, struct http_request *r, const struct sub_rule *rule)
{
    struct str pattern = pool_lower(r->ctx.pool, template_eval(rule->pattern, &r->ctx));
    if (!pattern.len)
        return;
    *ARRAY_PUSH(r->ctx.pool, &sub->searches) = (struct search){pattern, rule->replacement};
    sub->can_start[(uint8_t)pattern.ptr[0]] = sub->can_start[(uint8_t)char_upper(pattern.ptr[0])] = true;
    sub->live++;
}

static int filter(struct http_request *r)
{
    const struct http_sub_conf *conf = http_sub_conf(r->ctx.scope);
    if (!conf->rules.count || !http_body_is_editable(r, &conf->types))
        return 0;

    struct substitution *sub = POOL_NEW(r->ctx.pool, struct substitution);
    ARRAY_FOR(rule, &conf->rules) {
        add_search(sub, r, rule);
    }
    if (!sub->live)
        return 0;
    sub->stage.run = run_substitution;
    sub->once = conf->once;
    chain_clear_with(&sub->held, r->ctx.pool);
    http_add_stage(r, &sub->stage);
    http_body_will_change(r, conf->keeps_last_modified);
    return 0;
}

static bool set_rule(struct conf *cf, void *field)
{
    if (!cf->args[0].len)
        return conf_error(cf, "empty search pattern");
    struct sub_rule rule = {template_compile(cf, cf->args[0]), template_compile(cf, cf->args[1])};
    *ARRAY_PUSH(cf->pool, (rule_array *)field) = rule;
    return rule.pattern && rule.replacement;
}

static const struct directive directives[] = {
    {"sub_filter", IN_HTTP_ANY,
     CONF_CUSTOM(struct http_sub_conf, rules, set_rule, 2, 2, "string replacement", CONF_REPEAT), NULL,
     "Replace a string in responses, ignoring case. Both may hold variables."},
    {"sub_filter_once", IN_HTTP_ANY, CONF_FLAG(struct http_sub_conf, once), "on",
     "Replace each string only where it first occurs."},
    {"sub_filter_types", IN_HTTP_ANY, CONF_TYPES(struct http_sub_conf, types), "text/html",
     "The media types to search, besides text/html; \"*\" for all."},
    {"sub_filter_last_modified", IN_HTTP_ANY, CONF_FLAG(struct http_sub_conf, keeps_last_modified), "off",
     "Keep Last-Modified, and a weak ETag, although the body changes."},
    {0},
};

const struct module http_sub_module = {
    .name = "http_sub",
    .directives = directives,
    .conf_size = sizeof(struct http_sub_conf),
    .http = &(const struct http_hooks){.filter = filter},
};
