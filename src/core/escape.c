/* Encodings that keep text as text. */
#include "core/escape.h"

#define BIT(kind) (1 << (kind))
#define IN_PATHS (BIT(ESCAPE_URI) | BIT(ESCAPE_ARGS) | BIT(ESCAPE_COMPONENT))
#define IN_QUERIES (BIT(ESCAPE_ARGS) | BIT(ESCAPE_COMPONENT))
#define TAB (IN_PATHS | BIT(ESCAPE_TARGET) | BIT(ESCAPE_JSON) | BIT(ESCAPE_LOG))
#define CONTROL (TAB | BIT(ESCAPE_LINE))

/* For each byte, the kinds that escape it. */
/* clang-format off */
static const uint16_t escaped_by[256] = {
    [0] = CONTROL | BIT(ESCAPE_FIELD), [1 ... 8] = CONTROL, ['\t'] = TAB, ['\n'] = CONTROL | BIT(ESCAPE_FIELD),
    [11 ... 12] = CONTROL, ['\r'] = CONTROL | BIT(ESCAPE_FIELD), [14 ... 31] = CONTROL,
    [' '] = IN_PATHS | BIT(ESCAPE_TARGET),
    ['"'] = IN_PATHS | BIT(ESCAPE_HTML) | BIT(ESCAPE_JSON) | BIT(ESCAPE_LOG),
    ['\\'] = IN_PATHS | BIT(ESCAPE_JSON) | BIT(ESCAPE_LOG),
    ['<'] = IN_PATHS | BIT(ESCAPE_HTML), ['>'] = IN_PATHS | BIT(ESCAPE_HTML),
    ['#'] = IN_PATHS, ['%'] = IN_PATHS, ['?'] = IN_PATHS, ['^'] = IN_PATHS, ['`'] = IN_PATHS, ['{' ... '}'] = IN_PATHS,
    ['&'] = IN_QUERIES | BIT(ESCAPE_HTML), ['+'] = IN_QUERIES, [';'] = IN_QUERIES,
    ['\''] = BIT(ESCAPE_COMPONENT) | BIT(ESCAPE_HTML),
    ['!'] = BIT(ESCAPE_COMPONENT), ['$'] = BIT(ESCAPE_COMPONENT), ['(' ... '*'] = BIT(ESCAPE_COMPONENT),
    [','] = BIT(ESCAPE_COMPONENT), ['/'] = BIT(ESCAPE_COMPONENT), [':'] = BIT(ESCAPE_COMPONENT),
    ['='] = BIT(ESCAPE_COMPONENT), ['@'] = BIT(ESCAPE_COMPONENT), ['['] = BIT(ESCAPE_COMPONENT),
    [']'] = BIT(ESCAPE_COMPONENT),
    [127] = CONTROL & ~BIT(ESCAPE_JSON),
    [128 ... 255] = IN_PATHS | BIT(ESCAPE_LOG),
};
/* clang-format on */

static size_t plain_prefix(struct str s, enum escape kind)
{
    size_t len = 0;

    while (len < s.len && !(escaped_by[(uint8_t)s.ptr[len]] & BIT(kind)))
        len++;
    return len;
}

static void add_coded(struct text *text, struct str prefix, uint8_t byte)
{
    static const char digits[] = "0123456789ABCDEF";

    text_add(text, prefix);
    text_char(text, digits[byte >> 4]);
    text_char(text, digits[byte & 15]);
}

static void add_entity(struct text *text, char c)
{
    static const char special[] = "<>&\"'";
    static const char *const entities[] = {"&lt;", "&gt;", "&amp;", "&quot;", "&#39;"};

    text_add(text, str_c(entities[strchr(special, c) - special]));
}

static void add_json_escape(struct text *text, char c)
{
    ssize_t at = str_find_char(STR("\"\\\n\r\t\b\f"), c);

    if (at < 0) {
        add_coded(text, STR("\\u00"), (uint8_t)c);
        return;
    }
    text_char(text, '\\');
    text_char(text, "\"\\nrtbf"[at]);
}

void text_escaped(struct text *text, struct str s, enum escape kind)
{
    for (;;) {
        size_t plain = plain_prefix(s, kind);

        text_add(text, str_take(s, plain));
        if (plain == s.len)
            return;
        char c = s.ptr[plain];
        if (kind == ESCAPE_HTML)
            add_entity(text, c);
        else if (kind == ESCAPE_JSON)
            add_json_escape(text, c);
        else
            add_coded(text, kind == ESCAPE_LOG || kind == ESCAPE_LINE ? STR("\\x") : STR("%"), (uint8_t)c);
        s = str_drop(s, plain + 1);
    }
}

struct str escaped(struct pool *pool, struct str s, enum escape kind)
{
    struct text text = TEXT_IN(pool);

    if (plain_prefix(s, kind) == s.len)
        return s;
    text_escaped(&text, s, kind);
    return text_str(&text);
}

struct str unescaped(struct pool *pool, struct str s)
{
    struct text text = TEXT_IN(pool);

    for (size_t i = 0; i < s.len; i++) {
        int high = s.ptr[i] == '%' && i + 2 < s.len ? char_hex_value(s.ptr[i + 1]) : -1;
        int low = high >= 0 ? char_hex_value(s.ptr[i + 2]) : -1;

        text_char(&text, low >= 0 ? (char)(high << 4 | low) : s.ptr[i]);
        i += low >= 0 ? 2 : 0;
    }
    return text_str(&text);
}

void text_hex(struct text *text, struct str bytes)
{
    for (size_t i = 0; i < bytes.len; i++) {
        text_char(text, "0123456789abcdef"[(uint8_t)bytes.ptr[i] >> 4]);
        text_char(text, "0123456789abcdef"[bytes.ptr[i] & 15]);
    }
}

#define BASE64_COMMON "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

void text_base64(struct text *text, struct str bytes)
{
    for (; bytes.len; bytes = str_drop(bytes, 3)) {
        uint32_t group = 0;

        for (size_t i = 0; i < 3; i++)
            group = group << 8 | (i < bytes.len ? (uint8_t)bytes.ptr[i] : 0);
        for (size_t i = 0; i < 4; i++)
            text_char(text, i <= bytes.len ? (BASE64_COMMON "+/")[group >> (18 - 6 * i) & 63] : '=');
    }
}

struct str base64_decode(struct pool *pool, struct str s, bool url_safe)
{
    struct str alphabet = url_safe ? STR(BASE64_COMMON "-_") : STR(BASE64_COMMON "+/");
    struct text text = TEXT_IN(pool);
    uint32_t bits = 0;
    unsigned count = 0;

    while (s.len && s.ptr[s.len - 1] == '=')
        s.len--;
    if (s.len % 4 == 1)
        return STR_NULL;
    for (size_t i = 0; i < s.len; i++) {
        ssize_t value = str_find_char(alphabet, s.ptr[i]);

        if (value < 0)
            return STR_NULL;
        bits = bits << 6 | (uint32_t)value;
        count += 6;
        if (count >= 8) {
            count -= 8;
            text_char(&text, (char)(bits >> count));
        }
    }
    return text_str(&text);
}

struct str hex_decode(struct pool *pool, struct str hex)
{
    struct text bytes = TEXT_IN(pool);
    if (hex.len % 2)
        return STR_NULL;
    for (; hex.len; hex = str_drop(hex, 2)) {
        int64_t byte = str_to_hex(str_take(hex, 2));
        if (byte < 0)
            return STR_NULL;
        text_char(&bytes, (char)byte);
    }
    return text_str(&bytes);
}
