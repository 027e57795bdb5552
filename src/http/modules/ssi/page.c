/* Drives one page: feeds its bytes to the scanner, and its text and commands to where they go. */
#include "http/modules/ssi/page.h"

#include "http/output.h"

/* Each may hold a file, a backend connection and some output until its turn comes. */
#define MOST_INCLUDES_AT_ONCE 128

void ssi_page_init(struct ssi_page *page, struct http_request *r, struct context *ctx)
{
    page->ctx = ctx;
    page->conf = http_ssi_conf(r->ctx.scope);
    page->store = ssi_store_of(ctx);
    page->scanner = (struct ssi_scanner){TEXT_IN(r->ctx.pool), MIN(page->conf->value_length, SSI_STORE_LIMIT)};
    page->time_format = STR(SSI_TIME_FORMAT);
    page->error_message = STR("[an error occurred while processing the directive]");
    sequence_init(&page->sequence, r);
}

bool ssi_is_live(const struct ssi_page *page)
{
    return !page->depth || (page->depth <= SSI_DEEPEST_IF && page->branches[page->depth - 1].is_live);
}

bool ssi_error(struct ssi_page *page, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    log_verror(&page->sequence.request->ctx.log, LEVEL_ERROR, 0, format, args);
    va_end(args);
    if (!page->conf->silent_errors)
        sequence_add_text(&page->sequence, page->error_message);
    return false;
}

static void record(struct ssi_page *page, struct str text)
{
    if (!page->block.truncated && ssi_reserve(page, text.len))
        text_add(&page->block, text);
    else
        page->block.truncated = true;
}

static void end_block(struct ssi_page *page)
{
    if (!page->block.truncated && !table_get(&page->store->blocks, page->block_name)) {
        struct str *content = POOL_NEW(page->ctx->main->pool, struct str);
        *content = text_str(&page->block);
        table_put(&page->store->blocks, page->block_name, content);
    }
    page->block_name = STR_NULL;
}

/* A block's commands are kept as text, and carried out each time it is used. */
static void record_command(struct ssi_page *page, struct str text)
{
    if (str_is(ssi_trim(text), "endblock")) {
        end_block(page);
        return;
    }
    record(page, STR("<!--#"));
    record(page, text);
    record(page, STR("-->"));
}

static void take_token(struct ssi_page *page, struct ssi_token token)
{
    if (token.kind == SSI_BROKEN_COMMAND && ssi_is_live(page)) {
        ssi_error(page, "too long or unfinished SSI command \"%.*s...\"", STR_ARG(str_take(token.text, 32)));
    } else if (token.kind == SSI_TEXT && page->block_name.ptr) {
        record(page, token.text);
    } else if (token.kind == SSI_TEXT && ssi_is_live(page)) {
        sequence_add_text(&page->sequence, token.text);
    } else if (token.kind == SSI_COMMAND && page->block_name.ptr) {
        record_command(page, token.text);
    } else if (token.kind == SSI_COMMAND) {
        page->scratch = pool_create();
        ssi_execute(page, token.text);
        pool_destroy(page->scratch);
    }
}

static bool can_read_on(struct ssi_page *page)
{
    return !ssi_must_wait(page) && page->sequence.waiting_text < HTTP_BACKLOG_LIMIT &&
           page->sequence.part_count < MOST_INCLUDES_AT_ONCE;
}

enum pouring ssi_page_run(struct ssi_page *page, struct chain *in, bool last, struct chain *out)
{
    while (can_read_on(page) && in->len) {
        struct str rest = str_of(in->first->ptr, in->first->len);
        take_token(page, ssi_scan(&page->scanner, &rest));
        chain_drop(in, in->first->len - rest.len);
    }
    if (last && !in->len)
        take_token(page, ssi_scan_end(&page->scanner));

    unsigned parts = page->sequence.part_count;
    enum pouring result = sequence_pour(&page->sequence, out);
    /* Empty responses make room without any output to show for it. */
    if (in->len && page->sequence.part_count < parts)
        http_wake(page->sequence.request);
    return result;
}
