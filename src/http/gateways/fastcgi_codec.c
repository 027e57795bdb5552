/* The FastCGI protocol, in the responder role, with one request on a connection at a time. */
#include "http/gateways/cgi.h"
#include "http/gateways/fastcgi.h"

#define VERSION 1
#define REQUEST_ID 1
#define ROLE_RESPONDER 1
#define HEADER_SIZE 8
#define LARGEST_CONTENT 65528 /* the most that needs no padding */

enum record_type { BEGIN_REQUEST = 1, END_REQUEST = 3, PARAMS, STDIN, STDOUT, STDERR };

struct fastcgi {
    struct cgi_response response;
    struct text head; /* the head's bytes that have not been parsed, since a line may span records */
    size_t head_taken;
    enum record_type type;
    size_t content_left, padding_left;
    bool output_closed;
};

static void add_record(struct chain *out, enum record_type type, struct chain *content)
{
    static const char zeros[8];
    size_t len = MIN(content->len, LARGEST_CONTENT), padding = -len % 8;
    const char header[HEADER_SIZE] = {VERSION, (char)type, 0, REQUEST_ID, (char)(len >> 8), (char)len, (char)padding};

    chain_copy(out, str_of(header, sizeof header));
    chain_move(out, content, len);
    chain_copy(out, str_of(zeros, padding));
}

static void add_stream(struct chain *out, enum record_type type, struct chain *content, bool last)
{
    while (content->len)
        add_record(out, type, content);
    if (last)
        add_record(out, type, content);
}

static void add_length(struct text *text, size_t len)
{
    const char four[] = {(char)(len >> 24 | 0x80), (char)(len >> 16), (char)(len >> 8), (char)len};

    text_add(text, len < 0x80 ? str_of(four + 3, 1) : str_of(four, 4));
}

static void encode_head(struct exchange *x, struct chain *out)
{
    const char begin[8] = {0, ROLE_RESPONDER, http_fastcgi_conf(x->ctx->scope)->keep_conn};
    char buffer[2048];
    struct text params = TEXT_ON(buffer, x->ctx->pool);
    struct chain content = {0};

    chain_copy(&content, str_of(begin, sizeof begin));
    add_record(out, BEGIN_REQUEST, &content);
    ARRAY_FOR(param, &x->request->fields) {
        add_length(&params, param->name.len);
        add_length(&params, param->value.len);
        text_add(&params, param->name);
        text_add(&params, param->value);
        /* Some servers cannot read a pair that spans records. */
        if (content.len && param != x->request->fields.items && content.len + params.len > LARGEST_CONTENT)
            add_stream(out, PARAMS, &content, false);
        chain_copy(&content, text_str(&params));
        params.len = 0;
    }
    add_stream(out, PARAMS, &content, true);
    if (!x->request->has_body)
        add_stream(out, STDIN, &content, true);
}

static void encode_body(struct exchange *x, struct chain *body, bool last, struct chain *out)
{
    add_stream(out, STDIN, body, last);
}

static void take_output(struct exchange *x, struct fastcgi *state, struct str bytes)
{
    if (state->response.position != CGI_AT_BODY) {
        state->head.pool = x->ctx->pool;
        if (state->head.len) {
            text_add(&state->head, bytes);
            bytes = str_drop(text_str(&state->head), state->head_taken);
        }
        size_t taken = cgi_read_head(x, &state->response, bytes, true);

        bytes = str_drop(bytes, taken);
        if (state->response.position != CGI_AT_BODY) {
            if (state->head.len)
                state->head_taken += taken;
            else
                text_add(&state->head, bytes);
            return;
        }
    }
    if (x->closed)
        return;
    bytes = cgi_take_body(x, &state->response, bytes);
    /* Only a connection that is to be kept needs to see the end of the request. */
    exchange_bytes(x, bytes, state->response.body_left == 0 && !http_fastcgi_conf(x->ctx->scope)->keep_conn);
}

static void take_error_text(struct exchange *x, const struct fastcgi *state, struct str text)
{
    while (text.len && strchr("\r\n. ", text.ptr[text.len - 1]))
        text.len--;
    log_error(&x->ctx->log, LEVEL_ERROR, 0, "FastCGI sent in stderr: \"%.*s\"", STR_ARG(text));
    ARRAY_FOR(pattern, &http_fastcgi_conf(x->ctx->scope)->catch_stderr)
        if (state->response.position != CGI_AT_BODY && str_find(text, *pattern) >= 0)
            exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream's error output matches fastcgi_catch_stderr");
}

static void read_header(struct exchange *x, struct fastcgi *state, const uint8_t header[HEADER_SIZE])
{
    const char *problem = NULL;

    state->type = header[1];
    state->content_left = (size_t)header[4] << 8 | header[5];
    state->padding_left = header[6];
    if (header[0] != VERSION)
        problem = "unsupported FastCGI protocol version";
    else if (header[2] != 0 || header[3] != REQUEST_ID)
        problem = "unexpected FastCGI request id";
    else if (state->type != STDOUT && state->type != STDERR && state->type != END_REQUEST)
        problem = "invalid FastCGI record type";
    if (problem)
        exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream sent %s", problem);
    state->output_closed |= state->type == STDOUT && !state->content_left;
}

static size_t decode(struct exchange *x, struct str data)
{
    struct fastcgi *state = x->codec_state;
    struct str rest = data;

    while (!x->closed && rest.len) {
        struct str content = str_take(rest, state->content_left ? state->content_left : state->padding_left);
        bool is_output = state->content_left && state->type == STDOUT;

        /* An error message is logged and matched whole. */
        if (content.len ? state->type == STDERR && content.len < state->content_left : rest.len < HEADER_SIZE)
            break;
        if (!content.len) {
            read_header(x, state, (const uint8_t *)rest.ptr);
            content = str_take(rest, HEADER_SIZE);
        } else if (!state->content_left) {
            state->padding_left -= content.len;
        } else {
            state->content_left -= content.len;
            if (state->type == STDOUT)
                take_output(x, state, content);
            else if (state->type == STDERR)
                take_error_text(x, state, content);
        }
        if (!is_output && state->response.position == CGI_AT_BODY)
            x->body_framing += content.len;
        rest = str_drop(rest, content.len);
        if (!x->closed && state->type == END_REQUEST && !state->content_left && !state->padding_left) {
            x->reusable = http_fastcgi_conf(x->ctx->scope)->keep_conn && !rest.len &&
                          state->response.position == CGI_AT_BODY && state->response.body_left <= 0;
            if (state->response.position != CGI_AT_BODY)
                exchange_fail(x, FAILURE_INVALID_HEADER, 0, "upstream prematurely closed FastCGI stdout");
            cgi_end(x, &state->response);
        }
    }
    exchange_progress(x);
    return data.len - rest.len;
}

static void on_eof(struct exchange *x)
{
    const struct fastcgi *state = x->codec_state;

    if (state->output_closed || state->response.body_left == 0)
        cgi_end(x, &state->response);
}

const struct backend_codec fastcgi_codec = {sizeof(struct fastcgi), encode_head, encode_body, decode, on_eof};
