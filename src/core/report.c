/* Collects a load's errors and warnings, each with its place and the line that it is about. */
#include "core/conf_loader.h"
#include "core/escape.h"

#include <limits.h>

#define MAX_ERRORS 200
#define MAX_MESSAGE_LENGTH 1024
#define MAX_EXCERPT_LENGTH 200

struct placed_message {
    struct conf_message message;
    unsigned file_order, line;
    size_t sequence;
};

static void index_lines(struct pool *pool, struct conf_file *file)
{
    for (struct str rest = file->text; rest.ptr; str_cut(&rest, '\n'))
        *ARRAY_PUSH(pool, &file->line_starts) = (uint32_t)(rest.ptr - file->text.ptr);
}

static struct str excerpt_of(struct conf_loader *loader, const struct conf_file *place, unsigned line)
{
    if (!place->path.ptr)
        return escaped(loader->scratch, str_take(place->text, MAX_EXCERPT_LENGTH), ESCAPE_LINE);
    struct conf_file *file = table_get(&loader->files, place->path);
    if (!file->line_starts.count)
        index_lines(loader->scratch, file);
    if (line < 1 || line > file->line_starts.count)
        return STR_NULL;
    struct str rest = str_take(str_drop(file->text, file->line_starts.items[line - 1]), MAX_EXCERPT_LENGTH);
    return escaped(loader->scratch, str_trim(str_cut(&rest, '\n')), ESCAPE_LINE);
}

static void add_message(struct conf_loader *loader, enum log_level level, const struct conf_file *file, unsigned line,
                        struct str words)
{
    struct text text = TEXT_IN(loader->scratch);
    text_escaped(&text, words, ESCAPE_LINE);
    if (file && file->path.ptr) {
        text_add(&text, STR(" in "));
        text_escaped(&text, file->path, ESCAPE_LINE);
        text_printf(&text, ":%u", line);
    } else if (file) {
        text_add(&text, STR(" in command line"));
    }
    /* A line that is included or inherited in many places is reported once. */
    if (table_put(&loader->message_texts, text_str(&text), loader) && (level != LEVEL_EMERG || loader->error_count))
        return;
    struct placed_message *placed = ARRAY_PUSH(loader->scratch, &loader->messages);
    placed->message = (struct conf_message){level, text_str(&text), file ? excerpt_of(loader, file, line) : STR_NULL};
    placed->file_order = file ? file->order : UINT_MAX;
    placed->line = line;
    placed->sequence = loader->messages.count;
    loader->error_count += level == LEVEL_EMERG;
}

PRINTF(5, 0)
static void report(struct conf *cf, enum log_level level, const struct conf_file *file, unsigned line,
                   const char *format, va_list args)
{
    if (conf_report_is_full(cf))
        return;
    char buffer[MAX_MESSAGE_LENGTH];
    struct text words = TEXT_ON(buffer, NULL);
    text_vprintf(&words, format, args);
    if (cf->is_default)
        text_printf(&words, " in the default of \"%s\"", cf->directive->name);
    add_message(cf->loader, level, file, line, text_str(&words));
    if (conf_report_is_full(cf))
        add_message(cf->loader, LEVEL_EMERG, NULL, UINT_MAX, STR("too many errors; the rest are not shown"));
}

void conf_error_at(struct conf *cf, const struct conf_file *file, unsigned line, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    report(cf, LEVEL_EMERG, file, line, format, args);
    va_end(args);
}

bool conf_error(struct conf *cf, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    report(cf, LEVEL_EMERG, cf->node ? cf->node->file : NULL, cf->node ? cf->node->line : 0, format, args);
    va_end(args);
    return false;
}

void conf_warn(struct conf *cf, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    report(cf, LEVEL_WARN, cf->node ? cf->node->file : NULL, cf->node ? cf->node->line : 0, format, args);
    va_end(args);
}

void conf_point_at(struct conf *cf, const struct conf_node *node)
{
    cf->node = node;
    cf->args = node ? node->args : NULL;
    cf->count = node ? node->count : 0;
}

bool conf_has_failed(const struct conf *cf)
{
    return cf->loader->error_count > 0;
}

bool conf_report_is_full(const struct conf *cf)
{
    return cf->loader->error_count >= MAX_ERRORS;
}

static int compare_places(const void *left, const void *right)
{
    const struct placed_message *a = left, *b = right;
    if (a->file_order != b->file_order)
        return a->file_order < b->file_order ? -1 : 1;
    if (a->line != b->line)
        return a->line < b->line ? -1 : 1;
    return a->sequence < b->sequence ? -1 : 1;
}

void conf_deliver_report(struct conf *cf, struct conf_report *report)
{
    struct conf_loader *loader = cf->loader;
    if (loader->messages.count)
        qsort(loader->messages.items, loader->messages.count, sizeof(struct placed_message), compare_places);
    ARRAY_FOR(placed, &loader->messages) {
        struct conf_message *message = ARRAY_PUSH(report->pool, &report->messages);
        message->level = placed->message.level;
        message->text = pool_str(report->pool, placed->message.text);
        if (placed->message.excerpt.len)
            message->excerpt = pool_str(report->pool, placed->message.excerpt);
    }
}
