/* The prometheus directive: writes the status tree in Prometheus's text format. */
#include "http/api/metrics.h"
#include "http/api/status.h"
#include "http/core.h"
#include "http/output.h"

/* One metric on its way out. */
struct writer {
    struct text *out;
    const struct metric *metric;
    struct str name;
    struct text labels; /* those of the sample in hand, each with a comma before it */
    bool has_heading;
};

static void add_label(struct text *labels, struct str name, const char *value)
{
    text_printf(labels, ",%.*s=\"", STR_ARG(name));
    for (; *value; value++) {
        if (*value == '"' || *value == '\\' || *value == '\n')
            text_char(labels, '\\');
        text_char(labels, *value == '\n' ? 'n' : *value);
    }
    text_char(labels, '"');
}

static void write_heading(struct writer *writer)
{
    enum metric_kind kind = writer->metric->kind;
    const char *type = kind == METRIC_HISTOGRAM                           ? "histogram"
                       : kind == METRIC_COUNTER || kind == METRIC_SECONDS ? "counter"
                                                                          : "gauge";
    text_printf(writer->out, "# HELP %s %s\n# TYPE %s %s\n", writer->name.ptr, writer->metric->help, writer->name.ptr,
                type);
    writer->has_heading = true;
}

static void write_sample(struct writer *writer, const char *suffix, uint64_t value, bool is_milliseconds)
{
    struct text *out = writer->out;
    if (!writer->has_heading)
        write_heading(writer);
    text_add(out, writer->name);
    text_add(out, str_c(suffix));
    if (writer->labels.len) {
        text_char(out, '{');
        text_add(out, str_drop(text_str(&writer->labels), 1));
        text_char(out, '}');
    }
    text_char(out, ' ');
    (is_milliseconds ? text_seconds : text_number)(out, value);
    text_char(out, '\n');
}

static uint64_t number_of(const json_t *value)
{
    return json_is_true(value) ? 1 : (uint64_t)json_integer_value(value);
}

static void write_histogram(struct writer *writer, const json_t *histogram)
{
    size_t own_labels = writer->labels.len;
    uint64_t count = number_of(json_object_get(histogram, "count"));
    const char *bound;
    const json_t *bucket;
    json_object_foreach(json_object_get(histogram, "buckets"), bound, bucket)
    {
        text_printf(&writer->labels, ",le=\"%g\"", (double)str_to_number(str_c(bound)) / 1000);
        write_sample(writer, "_bucket", number_of(bucket), false);
        writer->labels.len = own_labels;
    }
    add_label(&writer->labels, STR("le"), "+Inf");
    write_sample(writer, "_bucket", count, false);
    writer->labels.len = own_labels;
    write_sample(writer, "_sum", number_of(json_object_get(histogram, "sum")), true);
    write_sample(writer, "_count", count, false);
}

static void write_value(struct writer *writer, const json_t *value, struct str last_label)
{
    struct tm parts = {0};
    switch (writer->metric->kind) {
    case METRIC_HISTOGRAM:
        write_histogram(writer, value);
        break;
    case METRIC_STATE:
        add_label(&writer->labels, last_label, json_string_value(value));
        write_sample(writer, "", 1, false);
        break;
    case METRIC_TIME:
        if (strptime(json_string_value(value), "%Y-%m-%dT%H:%M:%S", &parts))
            write_sample(writer, "", (uint64_t)timegm(&parts), false);
        break;
    case METRIC_IS_NULL:
        write_sample(writer, "", json_is_null(value), false);
        break;
    default:
        write_sample(writer, "", number_of(value), writer->metric->kind == METRIC_SECONDS);
    }
}

static void walk(struct writer *writer, json_t *node, struct str path, struct str labels)
{
    struct str step, label = STR_NULL;
    while (node && str_next_item(&path, '/', &step)) {
        if (!str_is(step, "*")) {
            node = json_object_getn(node, step.ptr, step.len);
            continue;
        }
        size_t outer_labels = writer->labels.len;
        const char *key;
        json_t *member;
        str_next_item(&labels, ' ', &label);
        json_object_foreach(node, key, member)
        {
            add_label(&writer->labels, label, key);
            walk(writer, member, path, labels);
            writer->labels.len = outer_labels;
        }
        return;
    }
    if (node)
        write_value(writer, node, str_trim(labels));
}

static int send_metrics(struct http_request *r)
{
    if (!(r->in.method & (METHOD_GET | METHOD_HEAD)))
        return 405;
    struct pool *pool = r->ctx.pool;
    struct text out = TEXT_IN(pool);
    json_t *tree = status_tree(r, STR(""));
    for (const struct metric_family *family = metric_families; family->metrics; family++) {
        for (const struct metric *metric = family->metrics; metric->name; metric++) {
            struct writer writer = {&out, metric, pool_printf(pool, "weir_%s%s", family->prefix, metric->name),
                                    TEXT_IN(pool)};
            walk(&writer, tree, pool_printf(pool, "%s/%s", family->path, metric->path),
                 pool_printf(pool, "%s %s", family->labels, metric->labels));
        }
    }
    json_decref(tree);
    fields_set(&r->out.fields, pool, FIELD_CACHE_CONTROL, STR("no-store"));
    return http_reply(r, 200, STR("text/plain; version=0.0.4; charset=utf-8"), text_str(&out));
}

static bool set_prometheus(struct conf *cf, void *field)
{
    if (!str_is(cf->args[0], "all"))
        return conf_error(cf, "there is no set of metrics \"%s\"; the only one is \"all\"", cf->args[0].ptr);
    http_set_handler(cf, send_metrics, false);
    return true;
}

static const struct directive directives[] = {
    {"prometheus", IN_LOCATION, CONF_ACTION(set_prometheus, 1, 1, "all", 0), NULL,
     "Answer with the API's figures as Prometheus metrics."},
    {0},
};

const struct module http_prometheus_module = {
    .name = "http_prometheus",
    .directives = directives,
};
