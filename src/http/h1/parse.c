/* HTTP/1's syntax. */
#include "http/h1/parse.h"
#include "http/h1/scan.h"

#define LONGEST_CHUNK_LINE 4096
#define MOST_OVERHEAD (64 * 1024)

ssize_t h1_take_line(struct str data, struct str *line)
{
    size_t end = h1_scan(data);

    *line = str_take(data, end);
    if (end == data.len)
        return 0;
    if (data.ptr[end] != '\r')
        return data.ptr[end] == '\n' ? (ssize_t)end + 1 : H1_MALFORMED;
    if (end + 1 == data.len)
        return 0;
    return data.ptr[end + 1] == '\n' ? (ssize_t)end + 2 : H1_MALFORMED;
}

static size_t method_length(struct str line)
{
    size_t len = 0;

    while (len < line.len &&
           ((line.ptr[len] >= 'A' && line.ptr[len] <= 'Z') || line.ptr[len] == '_' || line.ptr[len] == '-'))
        len++;
    return len;
}

bool h1_may_be_request(struct str data)
{
    size_t len = method_length(data);

    return len == data.len || (len && data.ptr[len] == ' ');
}

static struct str skip_spaces(struct str s)
{
    while (s.len && s.ptr[0] == ' ')
        s = str_drop(s, 1);
    return s;
}

static unsigned parse_version(struct str text, enum http_version *version)
{
    if (!str_skip(&text, "HTTP/"))
        return 400;
    int64_t major = str_to_number(str_cut(&text, '.')), minor = str_to_number(text);

    if (major < 1 || minor < 0 || minor > 999)
        return 400;
    if (major > 1)
        return 505;
    *version = minor ? HTTP_11 : HTTP_10;
    return 0;
}

static bool parse_absolute_target(struct str target, struct request_head *head)
{
    size_t end = 0;

    head->scheme = str_cut(&target, ':');
    if (!head->scheme.len || !char_is_alpha(head->scheme.ptr[0]) || !field_name_is_valid(head->scheme) ||
        !str_skip(&target, "//"))
        return false;
    while (end < target.len && target.ptr[end] != '/' && target.ptr[end] != '?')
        end++;
    head->authority = str_take(target, end);
    head->target = str_drop(target, end);
    return true;
}

unsigned h1_parse_request_line(struct str line, struct request_head *head)
{
    struct str method = str_take(line, method_length(line)), rest = str_drop(line, method.len);

    if (!method.len || !str_starts(rest, STR(" ")))
        return 400;
    head->method_name = method;
    head->method = http_method_of(method);
    rest = skip_spaces(rest);
    struct str target = str_cut(&rest, ' ');
    struct str version = skip_spaces(rest);

    while (str_ends(version, STR(" ")))
        version.len--;
    if (version.len) {
        unsigned status = parse_version(version, &head->version);

        if (status) /* HTTP/2's preface is a bad request, not a version to be named */
            return str_is(target, "*") ? 400 : status;
    } else if (head->method == METHOD_GET && target.len) {
        head->version = HTTP_09;
    } else {
        return 400;
    }
    if (head->method == METHOD_CONNECT) {
        head->authority = target;
        head->target = STR("");
    } else if (str_starts(target, STR("/"))) {
        head->target = target;
    } else if (!parse_absolute_target(target, head)) {
        return 400;
    }
    return 0;
}

bool h1_parse_status_line(struct str line, struct response_head *head, enum http_version *version)
{
    if (parse_version(str_cut(&line, ' '), version))
        return false;
    line = skip_spaces(line);
    struct str substatus = str_cut(&line, ' '), code = str_cut(&substatus, '.'); /* as in IIS's "403.1" */
    int64_t status = code.len == 3 ? str_to_number(code) : -1;

    head->status = (unsigned)MAX(status, 0);
    head->reason = line.len ? line : STR_NULL;
    return status >= 100;
}

bool h1_parse_field(struct str line, struct field *field)
{
    size_t len = 0;

    for (; len < line.len && line.ptr[len] != ':'; len++)
        if ((uint8_t)line.ptr[len] <= ' ' || line.ptr[len] == 0x7f)
            return false;
    if (!len || len == line.len)
        return false;
    field->name = str_take(line, len);
    field->value = str_trim(str_drop(line, len + 1));
    field->id = field_id_of(field->name);
    return true;
}

void h1_body_of_length(struct h1_body *body, uint64_t length)
{
    *body = (struct h1_body){.state = length ? BODY_BY_LENGTH : BODY_DONE, .left = length};
}

static ssize_t take_data(struct h1_body *body, struct str data, struct h1_piece *piece, enum h1_body_state then)
{
    piece->data = str_take(data, MIN(body->left, data.len));
    body->left -= piece->data.len;
    if (!body->left)
        body->state = then;
    return (ssize_t)piece->data.len;
}

static bool read_chunk_size(struct h1_body *body, struct str line)
{
    struct str extensions = line, digits = str_cut(&extensions, ';');
    int64_t size = digits.len && char_hex_value(digits.ptr[0]) >= 0 ? str_to_hex(str_trim(digits)) : -1;

    if (size < 0)
        return false;
    body->left = (uint64_t)size;
    body->state = size ? BODY_CHUNK_DATA : BODY_TRAILERS;
    /* Long lines around tiny chunks would escape the limit on a body's size. */
    body->overhead = (uint32_t)MAX((int64_t)body->overhead + (int64_t)line.len - 16 - MIN(size, MOST_OVERHEAD), 0);
    return true;
}

/* Unlike a head, chunked framing demands CRLF: servers that disagree about a bare LF here can be made to
 * disagree about where a request ends. */
static ssize_t take_framing(struct h1_body *body, struct str data, struct h1_piece *piece)
{
    struct str line;
    ssize_t len = h1_take_line(data, &line);
    size_t longest = body->state == BODY_TRAILERS     ? MOST_OVERHEAD
                     : body->state == BODY_CHUNK_SIZE ? LONGEST_CHUNK_LINE
                                                      : 0;

    if (len < 0 || line.len > longest || (body->state == BODY_CHUNK_SIZE && char_hex_value(data.ptr[0]) < 0))
        return H1_MALFORMED;
    if (!len)
        return 0;
    bool valid = (size_t)len == line.len + 2;

    if (body->state == BODY_CHUNK_END) {
        body->state = BODY_CHUNK_SIZE;
    } else if (body->state == BODY_CHUNK_SIZE) {
        valid = valid && read_chunk_size(body, line);
    } else if (line.len) {
        body->overhead += (uint32_t)len + 32;
        valid = valid && h1_parse_field(line, &piece->trailer);
    } else if (valid) {
        body->state = BODY_DONE;
    }
    return valid && body->overhead <= MOST_OVERHEAD ? len : H1_MALFORMED;
}

ssize_t h1_body_next(struct h1_body *body, struct str data, struct h1_piece *piece)
{
    *piece = (struct h1_piece){0};
    if (!data.len || body->state == BODY_DONE)
        return 0;
    if (body->state == BODY_UNTIL_CLOSE) {
        piece->data = data;
        return (ssize_t)data.len;
    }
    if (body->state == BODY_BY_LENGTH || body->state == BODY_CHUNK_DATA)
        return take_data(body, data, piece, body->state == BODY_BY_LENGTH ? BODY_DONE : BODY_CHUNK_END);
    return take_framing(body, data, piece);
}

void h1_write_fields(struct text *text, const struct fields *fields)
{
    ARRAY_FOR(field, fields) {
        text_add(text, field->name);
        text_add(text, STR(": "));
        text_add(text, field->value);
        text_add(text, STR("\r\n"));
    }
}

void h1_write_length(struct text *text, int64_t length)
{
    text_add(text, STR("Content-Length: "));
    text_number(text, (uint64_t)length);
    text_add(text, STR("\r\n"));
}

void h1_write_chunk(struct chain *out, struct chain *body, bool last, const struct fields *trailers)
{
    if (body->len) {
        char buffer[24];
        struct text size = TEXT_ON(buffer, NULL);

        text_hex_number(&size, body->len);
        text_add(&size, STR("\r\n"));
        chain_copy(out, text_str(&size));
        chain_move_all(out, body);
        chain_copy(out, STR("\r\n"));
    }
    if (!last)
        return;
    chain_copy(out, STR("0\r\n"));
    ARRAY_FOR(field, trailers) {
        if (FIELD_BIT(field->id) & (FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_HOST)))
            continue;
        const struct str parts[] = {field->name, STR(": "), field->value, STR("\r\n")};
        for (size_t i = 0; i < COUNT_OF(parts); i++)
            chain_copy(out, parts[i]);
    }
    chain_copy(out, STR("\r\n"));
}
