/* Converts between single-byte charsets, and between them and UTF-8. */
#include "http/modules/charset/recoding.h"

#include "core/escape.h"
#include "http/output.h"

#define LONGEST_CHARACTER 4
/* Several ranges of a recoded body need all of it in memory. */
#define LARGEST_MULTIPART ((int64_t)1024 * 1024)

extern unsigned http_charset_slot;

struct character {
    uint8_t len;
    char bytes[LONGEST_CHARACTER];
};

struct recoding {
    struct str from, to;
    bool from_utf8, to_utf8;
    struct character table[256]; /* by the single byte: of `from`, or with from_utf8 of `to` */
};

typedef ARRAY(const struct recoding *) recoding_array;

struct recoder {
    struct http_stage stage;
    const struct recoding *recoding;
    struct character partial; /* the start of a UTF-8 sequence */
};

static struct str bytes_of(const struct character *character)
{
    return str_of(character->bytes, character->len);
}

/* How long a UTF-8 sequence with this first byte is; 0 if none starts so. */
static unsigned sequence_length(uint8_t first)
{
    if (first < 0x80)
        return 1;
    if (first < 0xc2 || first > 0xf4)
        return 0;
    return 2U + (first >= 0xe0) + (first >= 0xf0);
}

/* A character that the charset lacks becomes a numeric reference. */
static void add_from_utf8(struct text *out, const struct recoding *recoding, const struct character *character)
{
    for (unsigned byte = 0x80; byte < 256; byte++) {
        if (str_eq(bytes_of(&recoding->table[byte]), bytes_of(character))) {
            text_char(out, (char)byte);
            return;
        }
    }
    uint32_t code = (uint8_t)character->bytes[0] & (0x7fU >> character->len);
    for (unsigned i = 1; i < character->len; i++)
        code = code << 6 | ((uint8_t)character->bytes[i] & 0x3f);
    if (code < 0x80 || code > 0x10ffff)
        text_char(out, '?');
    else
        text_printf(out, "&#%u;", code);
}

static void take_utf8_byte(struct recoder *recoder, char byte, struct text *out)
{
    struct character *partial = &recoder->partial;
    if (partial->len && ((uint8_t)byte & 0xc0) != 0x80) {
        text_char(out, '?');
        partial->len = 0;
    }
    partial->bytes[partial->len++] = byte;
    unsigned needed = sequence_length((uint8_t)partial->bytes[0]);
    if (partial->len < needed)
        return;
    if (needed > 1)
        add_from_utf8(out, recoder->recoding, partial);
    else
        text_char(out, (char)(needed ? byte : '?'));
    partial->len = 0;
}

static bool run_recoder(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    struct recoder *recoder = CONTAINER_OF(stage, struct recoder, stage);
    while (in->len) {
        /* No byte yields more than the 10 of the longest reference. */
        char buffer[8192];
        struct text text = TEXT_ON(buffer, NULL);
        struct str piece = str_take(str_of(in->first->ptr, in->first->len), sizeof(buffer) / 16);
        for (size_t i = 0; i < piece.len; i++) {
            if (recoder->recoding->from_utf8)
                take_utf8_byte(recoder, piece.ptr[i], &text);
            else
                text_add(&text, bytes_of(&recoder->recoding->table[(uint8_t)piece.ptr[i]]));
        }
        chain_copy(out, text_str(&text));
        chain_drop(in, piece.len);
    }
    if (last && recoder->partial.len)
        chain_copy(out, STR("?"));
    return true;
}

void recoding_start(struct http_request *r, const struct recoding *recoding)
{
    struct recoder *recoder = POOL_NEW(r->ctx.pool, struct recoder);
    recoder->stage.run = run_recoder;
    recoder->recoding = recoding;
    http_add_stage(r, &recoder->stage);
    if (recoding->from_utf8 || recoding->to_utf8)
        http_body_will_change(r, true);
    r->single_range |= r->out.content_length > LARGEST_MULTIPART;
}

const struct recoding *recoding_find(const struct cycle *cycle, struct str from, struct str to)
{
    const recoding_array *all = cycle->shared[http_charset_slot];
    if (!all)
        return NULL;
    ARRAY_FOR(recoding, all) {
        if (str_ieq((*recoding)->from, from) && str_ieq((*recoding)->to, to))
            return *recoding;
    }
    return NULL;
}

static struct recoding *add_recoding(struct conf *cf, struct str from, struct str to)
{
    struct recoding *recoding = POOL_NEW(cf->pool, struct recoding);
    *recoding = (struct recoding){from, to, str_ieq(from, STR("utf-8")), str_ieq(to, STR("utf-8"))};
    for (unsigned byte = 0; byte < 256; byte++)
        recoding->table[byte] = (struct character){1, {(char)(byte < 0x80 ? byte : '?')}};
    recoding_array *all = cycle_shared(cf->cycle, http_charset_slot, sizeof(*all));
    *ARRAY_PUSH(cf->pool, all) = recoding;
    return recoding;
}

static bool parse_character(struct character *character, struct str hex, size_t longest)
{
    int64_t number = str_to_hex(hex);
    if (number < 0 || hex.len > 2 * longest)
        return false;
    character->len = (uint8_t)((hex.len + 1) / 2);
    for (unsigned i = 0; i < character->len; i++)
        character->bytes[i] = (char)(number >> 8 * (character->len - 1 - i));
    return true;
}

static bool read_pair(struct conf *cf, const struct conf_node *line, struct recoding *there, struct recoding *back)
{
    struct character source, target;
    conf_point_at(cf, line);
    if (line->is_block || line->count != 1 || !parse_character(&source, line->name, 1) ||
        !parse_character(&target, line->args[0], there->to_utf8 ? LONGEST_CHARACTER : 1))
        return conf_error(cf, "invalid line in \"charset_map\": expected two character codes in hexadecimal");

    there->table[(uint8_t)source.bytes[0]] = target;
    if (there->to_utf8)
        back->table[(uint8_t)source.bytes[0]] = target;
    else
        back->table[(uint8_t)target.bytes[0]] = source;
    return true;
}

bool charset_map_set(struct conf *cf, void *field)
{
    struct str from = cf->args[0], to = cf->args[1];
    if (str_ieq(from, to) || str_ieq(from, STR("utf-8")))
        return conf_error(cf, "\"charset_map\" needs two different charsets, of which only the second may be utf-8");
    if (recoding_find(cf->cycle, from, to))
        return conf_error(cf, "duplicate \"charset_map\" between \"%s\" and \"%s\"", from.ptr, to.ptr);

    struct recoding *there = add_recoding(cf, from, to), *back = add_recoding(cf, to, from);
    bool ok = true;
    for (const struct conf_node *line = cf->node->children; line; line = line->next)
        ok = read_pair(cf, line, there, back) && ok;
    return ok;
}
