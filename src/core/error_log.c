/* The error_log module: which destinations take a scope's messages, and from which level. */
#include "core/error_log.h"

#include "core/syslog.h"
#include "paths.h"

/* nginx's names for the parts of its debug log. Each turns on all of weir's. */
static const struct conf_name debug_parts[] = {
    {"debug_core"}, {"debug_alloc"}, {"debug_mutex"},  {"debug_event"},
    {"debug_http"}, {"debug_mail"},  {"debug_stream"}, {0},
};

static bool read_parameter(struct conf *cf, struct log_target *target, struct str arg)
{
    const struct conf_name *level = conf_find_name(log_level_names, arg);
    if (level && target->level)
        return conf_error(cf, "duplicate log level \"%s\"", arg.ptr);
    if (level)
        target->level = level->value;
    else if (conf_find_name(debug_parts, arg))
        target->level = LEVEL_DEBUG;
    else if (str_is(arg, "json") || str_is(arg, "format=json"))
        target->json = true;
    else if (!str_is(arg, "format=text"))
        return conf_error(cf,
                          "invalid log level \"%s\", expected debug, info, notice, warn, error, crit, alert, emerg "
                          "or format=json",
                          arg.ptr);
    return true;
}

static bool add_target(struct conf *cf, struct error_log_conf *conf, struct str name, struct log_target target)
{
    target.file = logfile_open(cf, name);
    if (!target.file)
        return false;
    if (!target.level)
        target.level = LEVEL_ERROR;
    conf->most_verbose = conf->targets.count ? MAX(conf->most_verbose, target.level) : target.level;
    *ARRAY_PUSH(cf->pool, &conf->targets) = target;
    return true;
}

static bool set_error_log(struct conf *cf, void *field)
{
    (void)field;
    struct log_target target = {0};
    for (unsigned i = 1; i < cf->count; i++) {
        if (!read_parameter(cf, &target, cf->args[i]))
            return false;
    }
    return add_target(cf, cf->module_conf, cf->args[0], target);
}

/* The main block always logs to a file or to standard error. */
static void add_default_target(struct conf *cf)
{
    if (cf->scope->parent)
        return;
    struct error_log_conf *conf = conf_edit(cf, cf->scope, error_log_slot);
    ARRAY_FOR(target, &conf->targets) {
        if (logfile_disk_fd(target->file) >= 0 || str_is(logfile_name(target->file), "stderr"))
            return;
    }
    const char *name = cf->cycle->options->error_log ? cf->cycle->options->error_log : WEIR_ERROR_LOG_PATH;
    add_target(cf, conf, *name ? str_c(name) : STR("stderr"), (struct log_target){0});
}

static const struct directive directives[] = {
    {"error_log", IN_MAIN | IN_HTTP_ANY | IN_STREAM_ANY,
     CONF_CUSTOM(struct error_log_conf, targets, set_error_log, 1, CONF_MANY,
                 "file | stderr | syslog:parameters | memory:size [level] [format=json]", CONF_REPEAT),
     NULL,
     "Log messages of this level (error by default) and graver ones. Without a file in the main block, the one that "
     "-e or the build names is used."},
    {0},
};

const struct module error_log_module = {
    .name = "error_log",
    .directives = directives,
    .conf_size = sizeof(struct error_log_conf),
    .finish_scope = add_default_target,
};
