/* Splits configuration text into statements, decoding quotes, escapes and ${env:NAME}. */
#include "core/conf_lexer.h"

#include "core/bundle.h"

#define ENV_OPENING "${env:"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define MAX_ENV_NESTING 8

#define FAULT(lexer, ...)                                                                                              \
    ((lexer)->is_faulty = true, conf_error_at((lexer)->cf, (lexer)->file, (lexer)->line, __VA_ARGS__))

/* Characters that editors and web pages put in place of plain ones. */
static const struct lookalike {
    struct str bytes;
    const char *name;
    bool is_quote;
} lookalikes[] = {
    {STR_INIT("\xe2\x80\x9c"), "curly quote (U+201C)", true},
    {STR_INIT("\xe2\x80\x9d"), "curly quote (U+201D)", true},
    {STR_INIT("\xe2\x80\x9e"), "curly quote (U+201E)", true},
    {STR_INIT("\xe2\x80\x98"), "curly quote (U+2018)", true},
    {STR_INIT("\xe2\x80\x99"), "curly quote (U+2019)", true},
    {STR_INIT("\xc2\xa0"), "no-break space (U+00A0)"},
    {STR_INIT("\xe2\x80\xaf"), "narrow no-break space (U+202F)"},
    {STR_INIT("\xe2\x80\x8b"), "zero-width space (U+200B)"},
    {STR_INIT("\xe3\x80\x80"), "ideographic space (U+3000)"},
    {STR_INIT(BYTE_ORDER_MARK), "zero-width no-break space (U+FEFF)"},
};

static const char *wide_encoding_of(struct str content)
{
    if (str_starts(content, STR("\xff\xfe\0\0")) || str_starts(content, STR("\0\0\xfe\xff")))
        return "UTF-32";
    if (str_starts(content, STR("\xff\xfe")) || str_starts(content, STR("\xfe\xff")))
        return "UTF-16";
    if (content.len >= 4 && !content.ptr[0] != !content.ptr[1] && !content.ptr[2] != !content.ptr[3])
        return "UTF-16";
    return NULL;
}

/* A CR alone ends a line only in a file that has no LF. */
static struct str with_plain_line_ends(struct pool *pool, struct str text)
{
    if (str_find_char(text, '\r') < 0)
        return text;
    bool has_lf = str_find_char(text, '\n') >= 0;
    char *plain = pool_raw(pool, text.len);
    size_t len = 0;
    for (size_t i = 0; i < text.len; i++) {
        if (text.ptr[i] == '\r' && !has_lf)
            plain[len++] = '\n';
        else if (!str_starts(str_drop(text, i), STR("\r\n")))
            plain[len++] = text.ptr[i];
    }
    return str_of(plain, len);
}

bool lexer_decode_file(struct conf *cf, struct conf_file *file)
{
    const char *encoding = wide_encoding_of(file->content);
    if (encoding) {
        conf_error_at(cf, file, 1, "the file is encoded as %s; save it as UTF-8", encoding);
        return false;
    }
    struct str text = file->content;
    str_skip(&text, BYTE_ORDER_MARK);
    file->text = with_plain_line_ends(cf->loader->scratch, text);
    return true;
}

void lexer_start(struct lexer *lexer, struct conf *cf, const struct conf_file *file, struct str text)
{
    lexer->cf = cf;
    lexer->file = file;
    lexer->at = text.ptr;
    lexer->end = text.ptr + text.len;
    lexer->line = 1;
    lexer->bytes.pool = cf->loader->scratch;
}

static struct str rest_of(const struct lexer *lexer)
{
    return str_of(lexer->at, (size_t)(lexer->end - lexer->at));
}

static bool is_space(char c)
{
    return c == ' ' || c == '\t' || c == '\n' || c == '\r';
}

static void skip_blanks(struct lexer *lexer)
{
    while (lexer->at < lexer->end) {
        if (is_space(*lexer->at)) {
            lexer->line += *lexer->at++ == '\n';
        } else if (*lexer->at == '#') {
            const char *newline = memchr(lexer->at, '\n', rest_of(lexer).len);
            lexer->at = newline ? newline : lexer->end;
        } else if (*lexer->at == BYTE_ORDER_MARK[0] && str_starts(rest_of(lexer), STR(BYTE_ORDER_MARK))) {
            lexer->at += STR(BYTE_ORDER_MARK).len; /* files were joined */
        } else {
            return;
        }
    }
}

/* The length of the "${...}" that starts `text`, or 0 if its line does not close it or it nests too deep. */
static size_t braced_length(struct str text)
{
    unsigned depth = 0;
    for (size_t i = 0; i < text.len && text.ptr[i] != '\n' && depth <= MAX_ENV_NESTING; i++) {
        if (text.ptr[i] == '{')
            depth++;
        else if (text.ptr[i] == '}' && --depth == 0)
            return i + 1;
    }
    return 0;
}

static bool is_environment_name(struct str name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!char_is_alpha(name.ptr[i]) && !char_is_digit(name.ptr[i]) && name.ptr[i] != '_')
            return false;
    return name.len > 0;
}

static void add_literally(struct lexer *lexer, struct str value)
{
    for (size_t i = 0; i < value.len; i++)
        if (value.ptr[i] == '$')
            *ARRAY_PUSH(lexer->bytes.pool, &lexer->literal_dollars) = lexer->bytes.len + i;
    text_add(&lexer->bytes, value);
}

static void decode(struct lexer *lexer, struct str raw);

/* Expands the "${env:...}" that starts `raw`, and returns how much of `raw` that took. */
static size_t expand_environment(struct lexer *lexer, struct str raw)
{
    size_t len = braced_length(raw);
    if (!len) {
        FAULT(lexer, "the closing bracket of \"" ENV_OPENING "\" is missing, or defaults are nested more than %d deep",
              MAX_ENV_NESTING);
        return raw.len;
    }
    struct str fallback = str_drop(str_take(raw, len - 1), STR(ENV_OPENING).len);
    struct str name = str_cut(&fallback, ':');
    if (!is_environment_name(name) || (fallback.ptr && !str_skip(&fallback, "-"))) {
        FAULT(lexer, "invalid \"%.*s\" (expected ${env:NAME} or ${env:NAME:-default})", (int)len, raw.ptr);
        return len;
    }
    const struct bundle_item *value = conf_get_environment(lexer->cf, name);
    if (fallback.ptr && !value->data.len)
        decode(lexer, fallback);
    else if (value->error)
        FAULT(lexer, "environment variable \"%.*s\" is not set (set it, or write ${env:%.*s:-default})", STR_ARG(name),
              STR_ARG(name));
    else
        add_literally(lexer, value->data);
    return len;
}

/* What a backslash and `c` stand for, or 0 if they stand for themselves. */
static char unescape(char c)
{
    switch (c) {
    case '"':
    case '\'':
    case '\\':
        return c;
    case 't':
        return '\t';
    case 'r':
        return '\r';
    case 'n':
        return '\n';
    default:
        return 0;
    }
}

static void decode(struct lexer *lexer, struct str raw)
{
    while (raw.len) {
        size_t taken = 1;
        if (raw.ptr[0] == '\\' && raw.len > 1 && unescape(raw.ptr[1])) {
            text_char(&lexer->bytes, unescape(raw.ptr[1]));
            taken = 2;
        } else if (raw.ptr[0] == '$' && str_starts(raw, STR(ENV_OPENING))) {
            taken = expand_environment(lexer, raw);
        } else {
            while (taken < raw.len && raw.ptr[taken] != '\\' && raw.ptr[taken] != '$')
                taken++;
            text_add(&lexer->bytes, str_take(raw, taken));
        }
        raw = str_drop(raw, taken);
    }
}

static void add_word(struct lexer *lexer, struct str raw)
{
    if (str_find_char(raw, '\0') >= 0 && !lexer->is_faulty)
        FAULT(lexer, "unexpected NUL byte");
    decode(lexer, raw);
    *ARRAY_PUSH(lexer->bytes.pool, &lexer->word_ends) = lexer->bytes.len;
    text_char(&lexer->bytes, '\0');
}

/* A curly quote counts only where a quote would open, since an apostrophe inside a word is just text. */
static void refuse_lookalikes(struct lexer *lexer, struct str word)
{
    for (size_t i = 0; i < COUNT_OF(lookalikes) && !lexer->is_faulty; i++) {
        const struct lookalike *found = &lookalikes[i];
        if (found->is_quote && str_starts(word, found->bytes))
            FAULT(lexer, "unexpected %s; use a straight quote, or put the value in straight quotes", found->name);
        else if (!found->is_quote && str_find(word, found->bytes) >= 0)
            FAULT(lexer, "unexpected %s; use a plain space, or put the value in quotes", found->name);
    }
}

static void read_bare_word(struct lexer *lexer)
{
    const char *start = lexer->at;
    unsigned char all_bits = 0;
    while (lexer->at < lexer->end && !is_space(*lexer->at) && *lexer->at != ';' && *lexer->at != '{') {
        size_t step = 1;
        all_bits |= (unsigned char)*lexer->at;
        if (*lexer->at == '\\' && lexer->at + 1 < lexer->end) {
            lexer->line += lexer->at[1] == '\n';
            step = 2;
        } else if (*lexer->at == '$' && str_starts(rest_of(lexer), STR("${"))) {
            size_t len = str_starts(rest_of(lexer), STR(ENV_OPENING)) ? braced_length(rest_of(lexer)) : 0;
            step = len ? len : 2;
        }
        lexer->at += step;
    }
    struct str word = str_of(start, (size_t)(lexer->at - start));
    if (all_bits & 0x80)
        refuse_lookalikes(lexer, word);
    add_word(lexer, word);
}

/* Explains a string that ran on: where it opened, and the curly quote that was meant to close it. */
static const char *runaway_hint(const struct lexer *lexer, struct str string, unsigned line)
{
    struct str first_line = str_cut(&string, '\n');
    for (size_t i = 0; i < COUNT_OF(lookalikes); i++)
        if (lookalikes[i].is_quote && str_find(first_line, lookalikes[i].bytes) >= 0)
            return pool_printf(lexer->bytes.pool, " (a %s does not close a string)", lookalikes[i].name).ptr;
    return line < lexer->line || lexer->at == lexer->end ? " (is this line's closing quote missing?)" : "";
}

static bool read_quoted_word(struct lexer *lexer)
{
    char quote = *lexer->at++;
    const char *start = lexer->at;
    unsigned line = lexer->line;
    for (; lexer->at < lexer->end && *lexer->at != quote; lexer->at++) {
        if (*lexer->at == '\\' && lexer->at + 1 < lexer->end)
            lexer->at++;
        lexer->line += *lexer->at == '\n';
    }
    struct str string = str_of(start, (size_t)(lexer->at - start));
    if (lexer->at == lexer->end) {
        conf_error_at(lexer->cf, lexer->file, line, "unexpected end of file, expecting %c%s", quote,
                      runaway_hint(lexer, string, line));
        return false;
    }
    add_word(lexer, string);
    if (++lexer->at == lexer->end || is_space(*lexer->at) || *lexer->at == ';' || *lexer->at == '{' ||
        *lexer->at == ')')
        return true;
    if (*lexer->at & 0x80)
        refuse_lookalikes(lexer, str_take(rest_of(lexer), 3));
    if (!lexer->is_faulty)
        conf_error_at(lexer->cf, lexer->file, line, "unexpected \"%c\" after a quoted string%s", *lexer->at,
                      runaway_hint(lexer, string, line));
    lexer->is_faulty = true;
    return line == lexer->line;
}

enum statement_end lexer_next(struct lexer *lexer)
{
    lexer->bytes.len = lexer->word_ends.count = lexer->literal_dollars.count = 0;
    lexer->is_faulty = false;
    for (;;) {
        skip_blanks(lexer);
        if (!lexer->word_ends.count)
            lexer->first_line = lexer->line;
        if (lexer->at == lexer->end)
            return END_OF_TEXT;
        switch (*lexer->at) {
        case ';':
            lexer->at++;
            return END_SEMICOLON;
        case '{':
            lexer->at++;
            return END_OPEN;
        case '}':
            lexer->at++;
            return END_CLOSE;
        case '"':
        case '\'':
            if (!read_quoted_word(lexer))
                return END_GARBLED;
            break;
        default:
            read_bare_word(lexer);
        }
    }
}

static void remember_literal_dollars(const struct lexer *lexer, const char *bytes)
{
    struct conf_loader *loader = lexer->cf->loader;
    ARRAY_FOR(offset, &lexer->literal_dollars) {
        uintptr_t *address = POOL_NEW(loader->scratch, uintptr_t);
        *address = (uintptr_t)(bytes + *offset);
        table_put(&loader->literal_dollars, str_of((const char *)address, sizeof(*address)), address);
    }
}

bool conf_dollar_is_literal(const struct conf *cf, const char *dollar)
{
    uintptr_t address = (uintptr_t)dollar;
    return table_get(&cf->loader->literal_dollars, str_of((const char *)&address, sizeof(address))) != NULL;
}

/* The node, its arguments and their bytes are one allocation. */
struct conf_node *lexer_node(const struct lexer *lexer)
{
    const size_t *ends = lexer->word_ends.items;
    size_t count = lexer->word_ends.count - 1;
    struct conf_node *node = pool_raw(lexer->cf->pool, sizeof(*node) + count * sizeof(struct str) + lexer->bytes.len);
    struct str *args = (struct str *)(node + 1);
    char *bytes = memcpy(args + count, lexer->bytes.ptr, lexer->bytes.len);
    for (size_t i = 0; i < count; i++)
        args[i] = str_of(bytes + ends[i] + 1, ends[i + 1] - ends[i] - 1);
    *node = (struct conf_node){.name = str_of(bytes, ends[0]),
                               .args = args,
                               .count = (unsigned)count,
                               .line = lexer->first_line,
                               .file = lexer->file};
    remember_literal_dollars(lexer, bytes);
    return node;
}
