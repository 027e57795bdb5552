/* Works out a response's Expires and Cache-Control from the expires directive. */
#include "http/modules/headers/expires.h"

#include "core/date.h"

#define DAY ((time_t)24 * 60 * 60)
#define LAST_DATE ((time_t)253402300799) /* the end of the year 9999 */

/* `kind` comes in as one of the two AFTER kinds. Returns NULL, or what is wrong. */
static const char *parse_expiry(struct expiry *expiry, struct str text)
{
    static const struct conf_name words[] = {{"off", EXPIRY_OFF}, {"epoch", EXPIRY_EPOCH}, {"max", EXPIRY_MAX}, {0}};
    bool from_now = expiry->kind == EXPIRY_AFTER_NOW;
    const struct conf_name *word = from_now ? conf_find_name(words, text) : NULL;
    if (word) {
        expiry->kind = (enum expiry_kind)word->value;
        return NULL;
    }

    bool is_negative = false;
    if (str_skip(&text, "@")) {
        if (!from_now)
            return "daily time cannot be used with \"modified\" parameter";
        expiry->kind = EXPIRY_DAILY;
    } else if (!str_skip(&text, "+")) {
        is_negative = str_skip(&text, "-");
    }

    int64_t seconds = conf_parse_seconds(text);
    if (seconds < 0 || seconds > LAST_DATE)
        return "invalid value";
    if (expiry->kind == EXPIRY_DAILY && seconds > DAY)
        return "daily time value must be less than 24 hours";
    expiry->seconds = is_negative ? -seconds : seconds;
    return NULL;
}

bool expiry_set(struct conf *cf, void *field)
{
    struct expiry *expiry = field;
    if (cf->count == 2 && !str_is(cf->args[0], "modified"))
        return conf_invalid(cf, cf->args[0]);

    struct str text = cf->args[cf->count - 1];
    *expiry = (struct expiry){cf->count == 2 ? EXPIRY_AFTER_MODIFIED : EXPIRY_AFTER_NOW};
    if (str_find_char(text, '$') >= 0) {
        expiry->value = template_compile(cf, text);
        return expiry->value != NULL;
    }
    const char *problem = parse_expiry(expiry, text);
    return !problem || conf_error(cf, "\"expires\" directive %s: \"%s\"", problem, text.ptr);
}

/* When the local clock next shows this many seconds after midnight. */
static time_t next_time_of_day(time_t now, time_t seconds)
{
    time_t next = now;
    for (int days = 0; days < 2 && next <= now; days++) {
        struct tm date;
        localtime_r(&now, &date);
        date.tm_mday += days;
        date.tm_hour = (int)(seconds / 3600);
        date.tm_min = (int)(seconds / 60 % 60);
        date.tm_sec = (int)(seconds % 60);
        date.tm_isdst = -1;
        next = mktime(&date);
    }
    return next;
}

static void set_fields(struct http_request *r, struct str expires, struct str cache_control)
{
    fields_set(&r->out.fields, r->ctx.pool, FIELD_EXPIRES, expires);
    fields_set(&r->out.fields, r->ctx.pool, FIELD_CACHE_CONTROL, cache_control);
}

static void set_time(struct http_request *r, const struct expiry *expiry)
{
    time_t now = clock_wall(), time = now + expiry->seconds;
    if (expiry->kind == EXPIRY_DAILY)
        time = next_time_of_day(now, expiry->seconds);
    else if (expiry->kind == EXPIRY_AFTER_MODIFIED && expiry->seconds && r->last_modified != -1)
        time = r->last_modified + expiry->seconds;

    struct text date = TEXT_IN(r->ctx.pool);
    text_date(&date, MIN(MAX(time, 0), LAST_DATE), DATE_HTTP);
    if (expiry->seconds < 0 || time < now)
        set_fields(r, text_str(&date), STR("no-cache"));
    else
        set_fields(r, text_str(&date), pool_printf(r->ctx.pool, "max-age=%lld", (long long)(time - now)));
}

void expiry_apply(const struct expiry *setting, struct http_request *r)
{
    struct expiry expiry = *setting;
    if (expiry.value && parse_expiry(&expiry, template_eval(expiry.value, &r->ctx)))
        return;

    if (expiry.kind == EXPIRY_EPOCH)
        set_fields(r, STR("Thu, 01 Jan 1970 00:00:01 GMT"), STR("no-cache"));
    else if (expiry.kind == EXPIRY_MAX)
        set_fields(r, STR("Thu, 31 Dec 2037 23:55:55 GMT"), STR("max-age=315360000"));
    else if (expiry.kind != EXPIRY_OFF)
        set_time(r, &expiry);
}
