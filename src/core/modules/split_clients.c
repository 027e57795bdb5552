/* split_clients: a variable chosen by the hash of a string, in given proportions. */
#include "core/lookup_block.h"
#include "core/template.h"

/* Shares are in hundredths of a percent. */
#define WHOLE 10000

struct share {
    uint64_t end; /* hashes below this belong to it or an earlier share */
    struct str value;
};

struct split {
    const struct template *source;
    ARRAY(struct share) shares;
    unsigned total;
};

static uint32_t little_endian(struct str bytes)
{
    uint32_t word = 0;
    for (size_t i = 0; i < bytes.len; i++)
        word |= (uint32_t)(uint8_t)bytes.ptr[i] << (8 * i);
    return word;
}

/* MurmurHash2 with seed 0, so that a client lands in the same share as under nginx. */
static uint32_t murmur2(struct str s)
{
    const uint32_t multiplier = 0x5bd1e995;
    uint32_t hash = (uint32_t)s.len;
    for (; s.len >= 4; s = str_drop(s, 4)) {
        uint32_t word = little_endian(str_take(s, 4)) * multiplier;
        hash = (hash * multiplier) ^ ((word ^ (word >> 24)) * multiplier);
    }
    if (s.len)
        hash = (hash ^ little_endian(s)) * multiplier;
    hash = (hash ^ (hash >> 13)) * multiplier;
    return hash ^ (hash >> 15);
}

static struct str get_share(struct context *ctx, const struct variable *variable)
{
    const struct split *split = variable->data;
    uint32_t hash = murmur2(template_eval(split->source, ctx));
    ARRAY_FOR(share, &split->shares) {
        if (hash < share->end)
            return share->value;
    }
    return STR("");
}

/* Reads "12.5%" as 1250; anything malformed is 0. */
static unsigned parse_percent(struct str text)
{
    if (!str_ends(text, STR("%")))
        return 0;
    struct str fraction = str_take(text, text.len - 1);
    struct str digits = str_cut(&fraction, '.');
    int64_t whole = digits.len ? str_to_number(digits) : 0;
    int64_t part = fraction.len ? str_to_number(fraction) : 0;
    if (whole < 0 || whole > 100 || part < 0 || fraction.len > 2)
        return 0;
    return (unsigned)(whole * 100 + (fraction.len == 1 ? part * 10 : part));
}

static bool read_line(struct conf *cf, const struct conf_node *line, void *table)
{
    struct split *split = table;
    if (line->count != 1)
        return conf_error(cf, "invalid number of the split_clients parameters: expected a percentage and a value");

    struct share share = {(uint64_t)UINT32_MAX + 1, line->args[0]};
    unsigned size = WHOLE - MIN(split->total, WHOLE);
    if (!str_is(line->name, "*")) {
        size = parse_percent(line->name);
        if (!size)
            return conf_error(cf, "invalid percent value \"%s\"", line->name.ptr);
        uint64_t start = split->shares.count ? split->shares.items[split->shares.count - 1].end : 0;
        share.end = start + (uint64_t)size * UINT32_MAX / WHOLE;
    }
    split->total += size;
    if (split->total > WHOLE)
        return conf_error(cf, "percent total is greater than 100%%");
    *ARRAY_PUSH(cf->pool, &split->shares) = share;
    return true;
}

static bool set_split(struct conf *cf, void *field)
{
    static const struct lookup_block block = {read_line, get_share};
    struct split *split = POOL_NEW(cf->pool, struct split);
    split->source = template_compile(cf, cf->args[0]);
    return lookup_block_read(cf, &block, split) && split->source;
}

static const struct directive directives[] = {
    {"split_clients", IN_HTTP | IN_STREAM,
     CONF_ACTION(set_split, 2, 2, "string $variable { ... }", CONF_BLOCK | CONF_REPEAT), NULL,
     "Define a variable by the hash of a string. Lines are \"N% value\", and \"* value\" for the rest."},
    {0},
};

const struct module split_clients_module = {
    .name = "split_clients",
    .directives = directives,
};
