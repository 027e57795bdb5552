/* Finds locations that lose every request to another one, or that no URI can match. */
#include "http/traps/unreachable.h"

#include "core/regex.h"
#include "http/core.h"

struct candidate {
    const struct location *location;
    bool ignores_case;
    struct str start;   /* what every URI that it matches starts with */
    bool is_open_ended; /* a regular expression that goes on matching, whatever is added to a URI */
};

typedef ARRAY(struct candidate) candidate_array;

static bool has(struct str pattern, const char *part)
{
    return str_find(pattern, str_c(part)) >= 0;
}

static bool has_outer_alternatives(struct str pattern)
{
    int depth = 0;
    for (size_t i = 0; i < pattern.len; i++) {
        char c = pattern.ptr[i];
        if (c == '|' && (depth <= 0 || has(pattern, "[")))
            return true;
        depth += (c == '(') - (c == ')');
        i += c == '\\';
    }
    return false;
}

static struct str literal_start(struct str pattern, struct pool *pool)
{
    struct text start = TEXT_IN(pool);
    if (!str_starts(pattern, STR("^")) || has_outer_alternatives(pattern))
        return STR("/");
    for (const char *c = pattern.ptr + 1; *c && !strchr(".[()|$^*+?{", *c); c++) {
        if (*c == '\\' && (!*++c || char_is_alpha(*c) || char_is_digit(*c)))
            break;
        if (c[1] && strchr("*?{", c[1]))
            break;
        text_char(&start, *c);
    }
    return start.len ? text_str(&start) : STR("/");
}

static bool is_open_ended(struct str pattern)
{
    static const char *const looks_ahead[] = {
        "$", "\\z", "\\Z", "\\b", "\\B", "(?!", "(?=", "(?>", "(*", "*+", "++", "?+", "}+"};
    if ((str_ends(pattern, STR(".*$")) && !str_ends(pattern, STR("\\.*$"))) || str_ends(pattern, STR("(.*)$")))
        pattern.len--;
    for (size_t i = 0; i < COUNT_OF(looks_ahead); i++) {
        if (has(pattern, looks_ahead[i]))
            return false;
    }
    return true;
}

/* As "\.php$" is the end of "^/admin/.*\.php$". */
static bool is_tail_of(struct str tail, struct str pattern)
{
    struct str head = str_take(pattern, pattern.len - MIN(tail.len, pattern.len));
    if (!str_ends(pattern, tail) || !tail.len)
        return false;
    return !head.len || (!strchr("^*+?{", tail.ptr[0]) && !str_ends(head, STR("\\")) &&
                         !has_outer_alternatives(pattern) && !has(head, "(?"));
}

static bool regex_takes_all(const struct candidate *regex, const struct candidate *other)
{
    bool has_letters = false;
    for (size_t i = 0; i < regex->location->name.len; i++)
        has_letters |= char_is_alpha(regex->location->name.ptr[i]);
    if (other->ignores_case && !regex->ignores_case && has_letters)
        return false;
    if (other->location->kind == LOCATION_REGEX && is_tail_of(regex->location->name, other->location->name))
        return true;
    return regex->is_open_ended && regex_match(regex->location->regex, other->start, NULL) == REGEX_MATCHED;
}

/* The ^~ location that is the longest prefix of all that starts with `start`, or NULL. */
static const struct candidate *regex_stopper(const candidate_array *prefixes, struct str start)
{
    const struct candidate *longest = NULL;
    ARRAY_FOR(prefix, prefixes) {
        if (str_starts(start, prefix->start) && (!longest || prefix->start.len > longest->start.len))
            longest = prefix;
        else if (str_starts(prefix->start, start) && !prefix->location->stops_regex)
            return NULL;
    }
    return longest && longest->location->stops_regex ? longest : NULL;
}

static void warn(struct conf *cf, const struct location *location, const char *why, const struct conf_node *cause)
{
    conf_point_at(cf, location->scope->node);
    if (cause)
        why = pool_printf(cf->pool, "%s, at %s:%u,", why, conf_node_path(cause), cause->line).ptr;
    conf_warn(cf, "location \"%s\" is unreachable: %s%s", location->name.ptr, why,
              cause ? " takes all its requests" : "");
}

static void warn_beaten(struct conf *cf, const struct candidate *loser, const struct candidate *winner)
{
    const struct location *location = winner->location;
    warn(cf, loser->location, pool_printf(cf->pool, "location \"%s\"", location->name.ptr).ptr, location->scope->node);
}

static const struct candidate *first_taker(const candidate_array *regexes, const struct candidate *candidate)
{
    ARRAY_FOR(regex, regexes) {
        if (regex == candidate)
            break;
        if (regex_takes_all(regex, candidate))
            return regex;
    }
    return NULL;
}

/* A server's `return` that every request comes to. */
static const struct conf_node *certain_return(const struct scope *server)
{
    for (const struct conf_node *line = server->node->children; line; line = line->next) {
        if (str_is(line->name, "return"))
            return line;
        if (str_is(line->name, "if") || str_is(line->name, "rewrite") || str_is(line->name, "break"))
            break;
    }
    return NULL;
}

static bool holds_locations(const struct scope *scope)
{
    return conf_given(scope, "location") != NULL;
}

/* Warns if the location cannot match whatever stands beside it, and returns whether it did. */
static bool warn_if_hopeless(struct conf *cf, const struct candidate *candidate, const struct conf_node *early_return)
{
    const struct location *location = candidate->location, *outer = http_location_of(location->scope->parent);
    if (early_return)
        warn(cf, location, "the server's \"return\"", early_return);
    else if (candidate->start.len && candidate->start.ptr[0] != '/' && !conf_inherited(location->scope, "internal"))
        warn(cf, location, "a request's URI starts with \"/\"", NULL);
    else if (outer && outer->kind == LOCATION_PREFIX && !str_istarts(candidate->start, outer->name) &&
             !str_istarts(outer->name, candidate->start))
        warn(cf, location, "it matches nothing that the location around it does", NULL);
    else
        return false;
    return true;
}

void warn_of_unreachable_locations(struct conf *cf, const struct scope *block)
{
    candidate_array regexes = {0}, prefixes = {0};
    const struct conf_node *early_return = block->level == IN_SERVER ? certain_return(block) : NULL;
    for (const struct scope *scope = block->first_child; scope; scope = scope->next_sibling) {
        if (scope->level != IN_LOCATION)
            continue;
        const struct location *location = http_location_of(scope);
        struct candidate candidate = {location, .start = location->name};
        if (location->kind == LOCATION_NAMED) {
            const struct scope *first = http_find_named_location(block, location->name);
            if (first != scope)
                warn(cf, location, "the first of that name", first->node);
            continue;
        }
        if (location->kind == LOCATION_REGEX)
            candidate = (struct candidate){location, str_starts(scope->node->args[0], STR("~*")),
                                           literal_start(location->name, cf->pool), is_open_ended(location->name)};
        if (!warn_if_hopeless(cf, &candidate, early_return) && location->kind != LOCATION_EXACT)
            *ARRAY_PUSH(cf->pool, location->kind == LOCATION_REGEX ? &regexes : &prefixes) = candidate;
    }
    ARRAY_FOR(regex, &regexes) {
        const struct candidate *winner = first_taker(&regexes, regex);
        winner = winner || regex->ignores_case ? winner : regex_stopper(&prefixes, regex->start);
        if (winner)
            warn_beaten(cf, regex, winner);
    }
    ARRAY_FOR(prefix, &prefixes) {
        const struct location *location = prefix->location;
        const struct candidate *winner =
            location->stops_regex || holds_locations(location->scope) ? NULL : first_taker(&regexes, prefix);
        if (winner)
            warn_beaten(cf, prefix, winner);
    }
}
