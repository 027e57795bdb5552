/* Answers a request for a directory with a listing, made on the work pool. */
#include "core/date.h"
#include "core/directory.h"
#include "http/blocking.h"
#include "http/core.h"
#include "http/open_file.h"
#include "http/output.h"
#include "http/uri.h"

#include <inttypes.h>

#define NAME_COLUMNS 50
#define LONGEST_CALLBACK 128

enum format { FORMAT_HTML, FORMAT_XML, FORMAT_JSON, FORMAT_JSONP };

struct autoindex_conf {
    bool enabled, exact_size, localtime;
    unsigned format;
};

MODULE_CONF(http_autoindex, struct autoindex_conf)

struct page {
    struct http_job job;
    const struct autoindex_conf *conf;
    struct str uri, path, callback;
    directory_listing entries;
    int error;
    struct text text;
    struct str type;
};

static void write_time(struct text *text, time_t time, bool local, const char *format)
{
    struct tm parts;
    char buffer[64];
    if (local ? localtime_r(&time, &parts) : gmtime_r(&time, &parts))
        text_add(text, str_of(buffer, strftime(buffer, sizeof(buffer), format, &parts)));
}

/* The first `*columns` characters of UTF-8 text; `*columns` becomes the number that it has. */
static struct str take_characters(struct str s, size_t *columns)
{
    size_t count = 0, len = 0;
    for (; len < s.len; len++) {
        bool starts_character = ((unsigned char)s.ptr[len] & 0xc0) != 0x80;
        if (starts_character && count == *columns)
            break;
        count += starts_character;
    }
    *columns = count;
    return str_take(s, len);
}

static void write_link(struct text *text, const struct directory_entry *entry)
{
    text_add(text, STR("<a href=\""));
    text_escaped(text, entry->name, ESCAPE_COMPONENT);
    text_add(text, entry->is_directory ? STR("/\">") : STR("\">"));
    size_t columns = NAME_COLUMNS;
    if (take_characters(entry->name, &columns).len < entry->name.len) {
        text_escaped(text, take_characters(entry->name, &(size_t){NAME_COLUMNS - 3}), ESCAPE_HTML);
        text_add(text, STR("..&gt;"));
    } else {
        text_escaped(text, entry->name, ESCAPE_HTML);
        if (entry->is_directory && columns < NAME_COLUMNS) {
            text_char(text, '/');
            columns++;
        }
    }
    text_printf(text, "</a>%*s ", (int)(NAME_COLUMNS - columns), "");
}

static void write_size(struct text *text, const struct directory_entry *entry, bool exact)
{
    int width = exact ? 19 : 7;
    if (entry->is_directory) {
        text_printf(text, " %*s", width, "-");
    } else if (exact || entry->size < 10000) {
        text_printf(text, " %*" PRIu64, width, entry->size);
    } else {
        unsigned power = 1 + (entry->size >> 20 != 0) + (entry->size >> 30 != 0);
        uint64_t unit = (uint64_t)1 << (10 * power);
        text_printf(text, " %6" PRIu64 "%c", (entry->size + unit / 2) / unit, " KMG"[power]);
    }
}

static void write_html(struct page *page)
{
    struct text *text = &page->text;
    struct str title = escaped(page->job.pool, page->uri, ESCAPE_HTML);
    text_printf(text, "<html>\r\n<head><title>Index of %.*s</title></head>\r\n<body>\r\n", STR_ARG(title));
    text_printf(text, "<h1>Index of %.*s</h1><hr><pre><a href=\"../\">../</a>\r\n", STR_ARG(title));
    ARRAY_FOR(entry, &page->entries) {
        write_link(text, entry);
        write_time(text, entry->modified, page->conf->localtime, "%d-%b-%Y %H:%M");
        write_size(text, entry, page->conf->exact_size);
        text_add(text, STR("\r\n"));
    }
    text_add(text, STR("</pre><hr></body>\r\n</html>\r\n"));
    page->type = STR("text/html");
}

static const char *kind_name(const struct directory_entry *entry)
{
    if (entry->is_directory)
        return "directory";
    return entry->is_regular ? "file" : "other";
}

/* An apostrophe needs no escape between tags, and XML has none for most control characters. */
static void write_xml_text(struct text *text, struct str s)
{
    for (size_t i = 0; i < s.len; i++) {
        if ((unsigned char)s.ptr[i] < ' ' && s.ptr[i] != '\t' && s.ptr[i] != '\n')
            text_add(text, STR("&#xfffd;"));
        else
            text_escaped(text, str_of(s.ptr + i, 1), s.ptr[i] == '\'' ? ESCAPE_NONE : ESCAPE_HTML);
    }
}

static void write_xml(struct page *page)
{
    struct text *text = &page->text;
    text_add(text, STR("<?xml version=\"1.0\"?>\r\n<list>\r\n"));
    ARRAY_FOR(entry, &page->entries) {
        text_printf(text, "<%s mtime=\"", kind_name(entry));
        write_time(text, entry->modified, false, "%Y-%m-%dT%H:%M:%SZ");
        if (entry->is_regular)
            text_printf(text, "\" size=\"%" PRIu64, entry->size);
        text_add(text, STR("\">"));
        write_xml_text(text, entry->name);
        text_printf(text, "</%s>\r\n", kind_name(entry));
    }
    text_add(text, STR("</list>\r\n"));
    page->type = STR("text/xml; charset=utf-8");
}

static void write_json(struct page *page)
{
    struct text *text = &page->text;
    if (page->callback.len)
        text_printf(text, "/* callback */\r\n%.*s(", STR_ARG(page->callback));
    text_char(text, '[');
    ARRAY_FOR(entry, &page->entries) {
        text_add(text, entry == page->entries.items ? STR("\r\n{ \"name\":\"") : STR(",\r\n{ \"name\":\""));
        text_escaped(text, entry->name, ESCAPE_JSON);
        text_printf(text, "\", \"type\":\"%s\", \"mtime\":\"", kind_name(entry));
        text_date(text, entry->modified, DATE_HTTP);
        text_char(text, '"');
        if (entry->is_regular)
            text_printf(text, ", \"size\":%" PRIu64, entry->size);
        text_add(text, STR(" }"));
    }
    text_add(text, page->callback.len ? STR("\r\n]);") : STR("\r\n]"));
    page->type = page->callback.len ? STR("application/javascript") : STR("application/json");
}

static int compare_entries(const void *left, const void *right)
{
    const struct directory_entry *a = left, *b = right;
    return a->is_directory != b->is_directory ? b->is_directory - a->is_directory : strcmp(a->name.ptr, b->name.ptr);
}

static void make_page(struct http_job *job)
{
    struct page *page = CONTAINER_OF(job, struct page, job);
    page->error = directory_list(job->pool, page->path.ptr, &page->entries);
    if (page->error)
        return;
    if (page->entries.count)
        qsort(page->entries.items, page->entries.count, sizeof(struct directory_entry), compare_entries);
    page->text = TEXT_IN(job->pool);
    if (page->conf->format == FORMAT_HTML)
        write_html(page);
    else if (page->conf->format == FORMAT_XML)
        write_xml(page);
    else
        write_json(page);
}

static void send_page(struct http_job *job)
{
    struct page *page = CONTAINER_OF(job, struct page, job);
    struct http_request *r = job->request;
    if (page->error)
        http_resume(r, (int)http_file_failed(r, page->error, "opendir()", page->path));
    else
        http_reply(r, 200, page->type, text_str(&page->text));
}

static bool is_function_name(struct str name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!char_is_alpha(name.ptr[i]) && !char_is_digit(name.ptr[i]) && name.ptr[i] != '_' && name.ptr[i] != '.')
            return false;
    return name.len <= LONGEST_CALLBACK;
}

static int list_directory(struct http_request *r)
{
    const struct autoindex_conf *conf = http_autoindex_conf(r->ctx.scope);
    if (!conf->enabled || !str_ends(r->uri, STR("/")) || !(r->in.method & (METHOD_GET | METHOD_HEAD)))
        return STEP_NEXT;
    struct str callback = conf->format == FORMAT_JSONP ? uri_argument(r->args, STR("callback")) : STR_NULL;
    if (!is_function_name(callback)) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "client sent invalid callback name: \"%.*s\"", STR_ARG(callback));
        return 400;
    }
    struct str path = http_map_path(r, NULL);
    if (!path.ptr)
        return (int)http_unmapped_status(r);
    struct page *page = POOL_NEW(r->ctx.pool, struct page);
    *page = (struct page){{.run = make_page, .done = send_page}, conf, r->uri, path, callback};
    page->job.may_skip = true;
    return http_job_start(r, &page->job);
}

static const struct conf_name formats[] = {
    {"html", FORMAT_HTML}, {"xml", FORMAT_XML}, {"json", FORMAT_JSON}, {"jsonp", FORMAT_JSONP}, {0}};

static const struct directive directives[] = {
    {"autoindex", IN_HTTP_ANY, CONF_FLAG(struct autoindex_conf, enabled), "off",
     "List a directory that has no index file."},
    {"autoindex_exact_size", IN_HTTP_ANY, CONF_FLAG(struct autoindex_conf, exact_size), "on",
     "Show sizes in HTML listings in bytes, rather than rounded."},
    {"autoindex_format", IN_HTTP_ANY, CONF_ENUM(struct autoindex_conf, format, formats), "html",
     "The format of listings. With jsonp, the \"callback\" argument names the function."},
    {"autoindex_localtime", IN_HTTP_ANY, CONF_FLAG(struct autoindex_conf, localtime), "off",
     "Show times in HTML listings in the local time zone, rather than UTC."},
    {0},
};

const struct module http_autoindex_module = {
    .name = "http_autoindex",
    .directives = directives,
    .conf_size = sizeof(struct autoindex_conf),
    .http = &(const struct http_hooks){.phases[PHASE_CONTENT] = list_directory},
};
