/* SSI's include command: a subrequest whose response goes into the page or a variable, or gives way to a stub. */
#include "http/modules/ssi/page.h"
#include "http/uri.h"

#define DEEPEST_STUB 10

struct ssi_include {
    struct sequence_part part;
    struct ssi_page *page;
    struct str variable;    /* to set, or absent */
    const struct str *stub; /* NULL once the response has shown that it needs none */
    struct ssi_page *stub_page;
    struct chain stub_input;
};

static struct ssi_include *include_of(struct sequence_part *part)
{
    return CONTAINER_OF(part, struct ssi_include, part);
}

static void discard_output(struct ssi_include *include)
{
    struct chain unwanted = {0};
    http_subrequest_take(&include->part.sub, &unwanted);
    chain_clear(&unwanted);
}

/* The stub sees the variables of the request that it stands in for. */
static void start_stub(struct ssi_include *include)
{
    struct http_request *r = include->page->sequence.request;
    include->stub_page = POOL_NEW(r->ctx.pool, struct ssi_page);
    ssi_page_init(include->stub_page, r, &include->part.sub.request->ctx);
    include->stub_page->stub_depth = include->page->stub_depth + 1;
    chain_copy(&include->stub_input, *include->stub);
    chain_clear_with(&include->stub_input, r->ctx.pool);
}

static enum pouring pour_stub(struct ssi_include *include, struct chain *out)
{
    if (!include->stub_page)
        start_stub(include);
    enum pouring result = ssi_page_run(include->stub_page, &include->stub_input, true, out);
    return result == POURING_DONE && include->stub_input.len ? POURING_WAITS : result;
}

static enum pouring pour_or_stub(struct sequence_part *part, struct chain *out)
{
    struct ssi_include *include = include_of(part);
    const struct http_request *child = part->sub.request;
    if (child->head_sent && child->out.status < 400 && part->sub.output.len)
        include->stub = NULL;
    if (!include->stub)
        return sequence_pour_part(part, out);
    discard_output(include);
    return part->sub.done ? pour_stub(include, out) : POURING_WAITS;
}

/* ssi_must_wait() takes the output. */
static enum pouring pour_nothing(struct sequence_part *part, struct chain *out)
{
    if (part->sub.failed)
        return sequence_pour_part(part, out);
    return include_of(part)->page->awaited == include_of(part) ? POURING_WAITS : POURING_DONE;
}

bool ssi_must_wait(struct ssi_page *page)
{
    struct ssi_include *include = page->awaited;
    if (!include || !include->part.sub.done)
        return include != NULL;

    const struct http_subrequest *sub = &include->part.sub;
    page->awaited = NULL;
    if (include->variable.ptr && !sub->failed) {
        struct pool *scratch = pool_create();
        ssi_assign(page, include->variable,
                   sub->request->out.status < 300 ? chain_flatten(&sub->output, scratch) : STR(""));
        pool_destroy(scratch);
        discard_output(include);
    }
    return false;
}

/* A relative URI starts from the directory of the page's own. */
static bool resolve(struct ssi_page *page, struct str uri, struct uri_parts *parts)
{
    struct http_request *r = page->sequence.request;
    uri = ssi_expand(page, uri);
    if (!uri.ptr || !ssi_reserve(page, uri.len))
        return false;
    struct str directory = STR("");
    if (!str_starts(uri, STR("/")))
        directory = escaped(page->scratch, str_take(r->uri, (size_t)(str_rfind_char(r->uri, '/') + 1)), ESCAPE_URI);
    return uri_parse_internal(r->ctx.pool, pool_join(r->ctx.pool, directory, uri), parts) ||
           ssi_error(page, "unsafe URI \"%.*s\" was detected", STR_ARG(uri));
}

static bool read_options(struct ssi_page *page, const struct ssi_command *command, struct ssi_include *include)
{
    struct str stub = ssi_parameter(command, "stub"), variable = ssi_parameter(command, "set");
    if (stub.ptr && variable.ptr)
        return ssi_error(page, "\"set\" and \"stub\" cannot be used together in \"include\" SSI command");
    if (variable.ptr) {
        include->variable = ssi_keep(page, variable);
        include->part.pour = pour_nothing;
        return include->variable.ptr != NULL;
    }
    if (!stub.ptr)
        return true;
    if (page->stub_depth == DEEPEST_STUB)
        return ssi_error(page, "stubs are nested more than %d deep", DEEPEST_STUB);
    include->stub = table_get(&page->store->blocks, stub);
    include->part.pour = pour_or_stub;
    return include->stub || ssi_error(page, "\"stub\"=\"%.*s\" for \"include\" not found", STR_ARG(stub));
}

bool ssi_include(struct ssi_page *page, const struct ssi_command *command)
{
    struct str file = ssi_parameter(command, "file"), uri = ssi_parameter(command, "virtual");
    struct str wait = ssi_parameter(command, "wait");
    if (!file.ptr == !uri.ptr)
        return ssi_error(page, "\"include\" SSI command needs either \"virtual\" or \"file\"");
    if (wait.ptr && !str_ieq(wait, STR("yes")) && !str_ieq(wait, STR("no")))
        return ssi_error(page, "invalid value \"%.*s\" in the \"wait\" parameter", STR_ARG(wait));

    struct ssi_include options = {.page = page};
    struct uri_parts parts;
    if (!read_options(page, command, &options) || !resolve(page, file.ptr ? file : uri, &parts) ||
        !ssi_reserve(page, sizeof(options)))
        return false;

    struct ssi_include *include = POOL_NEW(page->sequence.request->ctx.pool, struct ssi_include);
    *include = options;
    if (!sequence_include(&page->sequence, &include->part, parts.path, parts.args,
                          include->variable.ptr ? SUBREQUEST_COLLECT : 0))
        return ssi_error(page, "\"%.*s\" was not included", STR_ARG(parts.path));
    if (file.ptr || include->variable.ptr || str_ieq(wait, STR("yes")))
        page->awaited = include;
    return true;
}
