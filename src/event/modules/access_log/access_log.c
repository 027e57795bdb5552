/* access_log and log_format: which lines a request or session leaves, and where. */
#include "event/modules/access_log/access_log.h"

#include "config.h"
#include "core/table.h"
#include "event/modules/access_log/named.h"
#include "event/modules/access_log/sink.h"
#include "paths.h"

#define DEFAULT_GZIP_BUFFER ((size_t)64 * 1024)
#define LARGEST_BUFFER ((int64_t)1024 * 1024 * 1024)
#define COMBINED                                                                                                       \
    "$remote_addr - $remote_user [$time_local] \"$request\" $status $body_bytes_sent \"$http_referer\" "               \
    "\"$http_user_agent\""

struct log_format {
    ARRAY(struct template_part) parts;
    enum escape escape;
};

struct access_log {
    struct log_sink *sink;   /* or */
    struct named_log *named; /* when the path has variables */
    const struct log_format *format;
    const struct template *condition;
    bool is_early;
};

struct log_list {
    ARRAY(struct access_log) logs;
    bool is_off, has_early;
};

struct access_log_conf {
    struct log_list list;
    struct log_file_cache cache;
};

MODULE_CONF(access_log, struct access_log_conf)

struct log_registry {
    struct table formats[REALM_COUNT];
    struct table sinks; /* by file name */
};

static void format_line(struct text *line, const struct log_format *format, struct context *ctx)
{
    ARRAY_FOR(part, &format->parts) {
        if (part->kind == PART_TEXT) {
            text_add(line, part->text);
            continue;
        }
        struct str value = template_part_value(part, ctx);
        if (value.ptr)
            text_escaped(line, value, format->escape);
        else if (format->escape == ESCAPE_LOG)
            text_char(line, '-');
    }
    text_char(line, '\n');
}

static void write_log(const struct access_log *log, struct context *ctx)
{
    if (log->condition && !str_is_true(template_eval(log->condition, ctx)))
        return;

    char buffer[2048];
    struct text line = TEXT_ON(buffer, ctx->pool);
    format_line(&line, log->format, ctx);
    if (log->sink)
        log_sink_write(log->sink, ctx->cycle, text_str(&line));
    else
        named_log_write(log->named, &access_log_conf(ctx->scope)->cache, ctx, text_str(&line));
}

void access_log_write_early(struct context *ctx)
{
    const struct log_list *list = &access_log_conf(ctx->scope)->list;
    if (!list->has_early || list->is_off)
        return;
    context_add_data(ctx, &access_log_module, 1);
    ARRAY_FOR(log, &list->logs) {
        if (log->is_early)
            write_log(log, ctx);
    }
}

static int write_logs(struct context *ctx)
{
    const struct log_list *list = &access_log_conf(ctx->scope)->list;
    if (list->is_off)
        return STEP_NEXT;
    ARRAY_FOR(log, &list->logs) {
        if (!log->is_early || !context_data(ctx, &access_log_module))
            write_log(log, ctx);
    }
    return STEP_NEXT;
}

static struct log_registry *registry_of(struct conf *cf)
{
    struct log_registry *registry = cycle_shared(cf->cycle, access_log_slot, sizeof(*registry));
    registry->sinks.pool = registry->formats[cf->scope->realm].pool = cf->pool;
    return registry;
}

static struct log_format *add_format(struct conf *cf, struct str name)
{
    struct log_format *format = POOL_NEW(cf->pool, struct log_format);
    format->escape = ESCAPE_LOG;
    table_put(&registry_of(cf)->formats[cf->scope->realm], name, format);
    return format;
}

static bool add_format_text(struct conf *cf, struct log_format *format, struct str text)
{
    const struct template *template = template_compile(cf, text);
    if (!template)
        return false;
    if (template->is_constant) {
        *ARRAY_PUSH(cf->pool, &format->parts) = (struct template_part){PART_TEXT, .text = template->source};
        return true;
    }
    ARRAY_FOR(part, &template->parts) {
        *ARRAY_PUSH(cf->pool, &format->parts) = *part;
    }
    return true;
}

static const struct log_format *find_format(struct conf *cf, struct str name)
{
    struct log_format *format = table_get(&registry_of(cf)->formats[cf->scope->realm], name);
    if (!format && cf->scope->realm == REALM_HTTP && str_is(name, "combined")) {
        format = add_format(cf, name);
        add_format_text(cf, format, STR(COMBINED));
    }
    return format;
}

static bool set_format(struct conf *cf, void *field)
{
    /* Even "none" escapes control characters, so that no value can forge a line. */
    static const struct conf_name escapes[] = {
        {"default", ESCAPE_LOG}, {"json", ESCAPE_JSON}, {"none", ESCAPE_LINE}, {0}};
    if (find_format(cf, cf->args[0]))
        return conf_error(cf, "duplicate \"log_format\" name \"%s\"", cf->args[0].ptr);

    struct log_format *format = add_format(cf, cf->args[0]);
    unsigned first = 1;
    struct str option = cf->args[1];
    if (str_skip(&option, "escape=")) {
        const struct conf_name *escape = conf_find_name(escapes, option);
        if (!escape)
            return conf_error(cf, "unknown log format escaping \"%s\": expected default, json or none", option.ptr);
        format->escape = (enum escape)escape->value;
        first++;
    }
    for (unsigned i = first; i < cf->count; i++) {
        if (!add_format_text(cf, format, cf->args[i]))
            return false;
    }
    return true;
}

static struct log_sink *open_sink(struct conf *cf, struct str name)
{
    struct logfile *file = logfile_open(cf, name);
    if (!file)
        return NULL;
    if (logfile_is_syslog(file))
        return log_sink_create(cf, file);

    struct table *sinks = &registry_of(cf)->sinks;
    struct log_sink *sink = table_get(sinks, logfile_name(file));
    if (!sink) {
        sink = log_sink_create(cf, file);
        table_put(sinks, logfile_name(file), sink);
    }
    return sink;
}

static bool read_buffering(struct log_buffering *buffering, struct str option)
{
    if (str_skip(&option, "buffer=")) {
        int64_t size = conf_parse_size(option);
        buffering->size = (size_t)size;
        return size > 0 && size <= LARGEST_BUFFER;
    }
    if (str_skip(&option, "flush=")) {
        int64_t ms = conf_parse_msec(option);
        buffering->flush = (uint64_t)ms;
        return ms > 0;
    }
    if (!str_skip(&option, "gzip"))
        return false;
    int64_t level = 1;
    if (option.len)
        level = str_skip(&option, "=") ? str_to_number(option) : -1;
    buffering->gzip = (int)level;
    return level >= 1 && level <= 9;
}

/* The buffer belongs to the file, so every access_log that names the file shares it. */
static bool apply_buffering(struct conf *cf, struct log_sink *sink, struct log_buffering wanted)
{
    if (wanted.gzip && !WEIR_HAVE_LIBZLIB)
        return conf_error(cf, "weir was built without zlib, which \"gzip\" needs");
    if (wanted.gzip && !wanted.size)
        wanted.size = DEFAULT_GZIP_BUFFER;
    if (!wanted.size)
        return !wanted.flush || conf_error(cf, "no buffer is defined for access_log \"%s\"", cf->args[0].ptr);
    if (!sink)
        return conf_error(cf, "buffered logs cannot have variables in name");
    if (logfile_is_syslog(sink->file))
        return conf_error(cf, "logs to syslog cannot be buffered");

    const struct log_buffering *set = &sink->buffering;
    if (set->size && (set->size != wanted.size || set->flush != wanted.flush || set->gzip != wanted.gzip))
        return conf_error(cf, "access_log \"%s\" already defined with conflicting parameters", cf->args[0].ptr);
    sink->buffering = wanted;
    return true;
}

static bool read_options(struct conf *cf, struct access_log *log)
{
    struct log_buffering buffering = {0};
    for (unsigned i = 2; i < cf->count; i++) {
        struct str option = cf->args[i];
        if (str_skip(&option, "if=")) {
            log->condition = template_compile(cf, option);
            if (!log->condition)
                return false;
        } else if (str_is(option, "early") && cf->scope->realm == REALM_HTTP) {
            if (!WEIR_HAVE_HTTP_EARLY_LOG)
                return conf_error(cf, "\"early\" needs the http_early_log module");
            log->is_early = true;
        } else if (!read_buffering(&buffering, option)) {
            return conf_invalid(cf, option);
        }
    }
    return apply_buffering(cf, log->sink, buffering);
}

static bool set_log(struct conf *cf, void *field)
{
    struct log_list *list = field;
    struct str path = cf->args[0];
    if (str_is(path, "off")) {
        list->is_off = true;
        return cf->count == 1 || conf_invalid(cf, cf->args[1]);
    }
    if (cf->count == 1 && cf->scope->realm == REALM_STREAM)
        return conf_error(cf, "log format is not specified");

    struct access_log log = {.format = find_format(cf, cf->count > 1 ? cf->args[1] : STR("combined"))};
    if (!log.format)
        return conf_error(cf, "unknown log format \"%s\"", cf->args[1].ptr);
    if (template_has_variables(cf, path) && !str_starts(path, STR("syslog:")))
        log.named = named_log_create(cf, path);
    else
        log.sink = open_sink(cf, path);
    if ((!log.named && !log.sink) || !read_options(cf, &log))
        return false;

    *ARRAY_PUSH(cf->pool, &list->logs) = log;
    list->has_early |= log.is_early;
    return true;
}

/* The default log is opened only if some server needs it. */
static void add_default_log(struct conf *cf)
{
    if (cf->scope->level != IN_SERVER || conf_inherited(cf->scope, "access_log"))
        return;
    struct access_log log = {open_sink(cf, STR(WEIR_HTTP_LOG_PATH)), .format = find_format(cf, STR("combined"))};
    struct access_log_conf *conf = conf_edit(cf, cf->scope, access_log_slot);
    if (log.sink)
        *ARRAY_PUSH(cf->pool, &conf->list.logs) = log;
}

static void start(struct cycle *cycle)
{
    if (!logfile_before_reopen)
        logfile_before_reopen = log_sinks_flush;
}

static void stop_loop(struct cycle *cycle)
{
    log_sinks_flush();
}

static const struct directive directives[] = {
    {"access_log", IN_HTTP_ANY | IN_LOCATION_IF | IN_LIMIT_EXCEPT | IN_STREAM_ANY,
     CONF_CUSTOM(struct access_log_conf, list, set_log, 1, CONF_MANY,
                 "path [format [buffer=size] [gzip[=level]] [flush=time] [if=condition] [early]] | off", CONF_REPEAT),
     NULL, "Log each request or session to a file or syslog. Without it, http logs to " WEIR_HTTP_LOG_PATH "."},
    {"log_format", IN_HTTP | IN_STREAM,
     CONF_ACTION(set_format, 2, CONF_MANY, "name [escape=default|json|none] string ...", CONF_REPEAT), NULL,
     "Define a format for access_log. In http, \"combined\" is predefined."},
    {"open_log_file_cache", IN_HTTP_ANY | IN_STREAM_ANY,
     CONF_CUSTOM(struct access_log_conf, cache, log_file_cache_set, 1, 4,
                 "max=number [inactive=time] [min_uses=number] [valid=time] | off", 0),
     "off", "Keep logs whose names hold variables open."},
    {0},
};

const struct module access_log_module = {
    .name = "access_log",
    .directives = directives,
    .conf_size = sizeof(struct access_log_conf),
    .finish_scope = add_default_log,
    .start = start,
    .loop_stop = stop_loop,
    .loop_end = log_sinks_flush,
    .always = true,
    .steps = {[PHASE_LOG] = write_logs},
};
