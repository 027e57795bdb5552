/* geo: a variable chosen by the network or range that an address lies in. */
#include "core/lookup_block.h"
#include "core/modules/geo_ranges.h"
#include "core/networks.h"

enum family { FAMILY_V4, FAMILY_V6, FAMILY_COUNT };

/* A line that adds or deletes addresses. */
struct geo_line {
    const struct conf_node *node;
    size_t order;
    struct cidr network; /* for a range, its first address */
    struct in_addr last; /* of a range */
    bool deletes;
};

typedef ARRAY(struct geo_line) line_array;

struct geo {
    const struct variable *source; /* NULL for the client's address */
    const struct variable *forwarded_for;
    cidr_array proxies;
    bool recursive, has_ranges;
    struct str fallback;
    struct geo_index indexes[FAMILY_COUNT];
    /* While loading. */
    struct pool *scratch;
    line_array lines[FAMILY_COUNT];
};

static geo_address number_of(const void *bytes, size_t len)
{
    geo_address number = 0;
    for (size_t i = 0; i < len; i++)
        number = number << 8 | ((const uint8_t *)bytes)[i];
    return number;
}

/* What is no IP address counts as 255.255.255.255. */
static const struct str *find_address(const struct geo *geo, const struct addr *addr)
{
    if (addr->any.sa_family == AF_INET)
        return geo_index_find(&geo->indexes[FAMILY_V4], ntohl(addr->v4.sin_addr.s_addr));
    if (addr->any.sa_family != AF_INET6)
        return geo_index_find(&geo->indexes[FAMILY_V4], UINT32_MAX);

    geo_address number = number_of(&addr->v6.sin6_addr, sizeof(addr->v6.sin6_addr));
    if (IN6_IS_ADDR_V4MAPPED(&addr->v6.sin6_addr))
        return geo_index_find(&geo->indexes[FAMILY_V4], (uint32_t)number);
    return geo_index_find(&geo->indexes[FAMILY_V6], number);
}

static struct str get_geo(struct context *ctx, const struct variable *variable)
{
    const struct geo *geo = variable->data;
    struct addr addr = *ctx->remote;
    if (geo->source && !addr_parse_ip(&addr, variable_get(ctx, geo->source)))
        addr = (struct addr){0};
    else if (geo->forwarded_for)
        networks_follow_forwarded(&geo->proxies, &addr, variable_get(ctx, geo->forwarded_for), geo->recursive);

    const struct str *value = find_address(geo, &addr);
    if (value)
        return *value;
    return geo->fallback.ptr ? geo->fallback : STR("");
}

static bool parse_range(struct geo_line *line, struct str text)
{
    struct addr first, last;
    struct str start = str_cut(&text, '-');
    if (!text.len || !addr_parse_ip(&first, start) || !addr_parse_ip(&last, text) || first.any.sa_family != AF_INET ||
        last.any.sa_family != AF_INET)
        return false;
    line->last = last.v4.sin_addr;
    return cidr_parse(&line->network, start) && ntohl(first.v4.sin_addr.s_addr) <= ntohl(line->last.s_addr);
}

static bool add_addresses(struct conf *cf, struct geo *geo, const struct conf_node *node)
{
    struct geo_line line = {.node = node, .deletes = str_is(node->name, "delete")};
    struct str text = line.deletes ? node->args[0] : node->name;
    if (geo->has_ranges) {
        if (!parse_range(&line, text))
            return conf_error(cf, "invalid range \"%s\"", text.ptr);
    } else if (!networks_parse(cf, &line.network, text) || line.network.family == AF_UNIX) {
        return conf_error(cf, "invalid network \"%s\"", text.ptr);
    }

    line_array *lines = &geo->lines[line.network.family == AF_INET6 ? FAMILY_V6 : FAMILY_V4];
    line.order = lines->count;
    *ARRAY_PUSH(geo->scratch, lines) = line;
    return true;
}

static bool add_proxy(struct conf *cf, struct geo *geo, struct str text)
{
    if (!networks_parse(cf, ARRAY_PUSH(cf->pool, &geo->proxies), text))
        return conf_error(cf, "invalid network \"%s\"", text.ptr);
    geo->forwarded_for = variable_use(cf, STR("http_x_forwarded_for"));
    return true;
}

static bool read_line(struct conf *cf, const struct conf_node *line, void *table)
{
    struct geo *geo = table;
    bool in_http = cf->scope->realm == REALM_HTTP;
    if (!line->count && str_is(line->name, "ranges")) {
        if (geo->lines[FAMILY_V4].count || geo->lines[FAMILY_V6].count)
            return conf_error(cf, "the \"ranges\" directive must be the first directive inside \"geo\" block");
        geo->has_ranges = true;
    } else if (!line->count && in_http && str_is(line->name, "proxy_recursive")) {
        geo->recursive = true;
    } else if (line->count != 1) {
        return conf_error(cf, "invalid number of the geo parameters: expected a network and a value");
    } else if (in_http && str_is(line->name, "proxy")) {
        return add_proxy(cf, geo, line->args[0]);
    } else if (str_is(line->name, "default")) {
        if (geo->fallback.ptr)
            conf_warn(cf, "duplicate default geo value: \"%s\", old value: \"%s\"", line->args[0].ptr,
                      geo->fallback.ptr);
        geo->fallback = line->args[0];
    } else {
        return add_addresses(cf, geo, line);
    }
    return true;
}

/* Narrow networks go first. */
static int compare_networks(const struct cidr *a, const struct cidr *b)
{
    if (a->bits != b->bits)
        return a->bits > b->bits ? -1 : 1;
    return memcmp(a->bytes, b->bytes, a->family == AF_INET6 ? 16 : 4);
}

static int compare_lines(const void *left, const void *right)
{
    const struct geo_line *a = left, *b = right;
    int result = compare_networks(&a->network, &b->network);
    return result ? result : (a->order > b->order) - (a->order < b->order);
}

static struct geo_range range_of_network(const struct geo_line *line)
{
    size_t len = line->network.family == AF_INET6 ? 16 : 4;
    unsigned host_bits = (unsigned)len * 8 - line->network.bits;
    geo_address first = number_of(line->network.bytes, len);
    geo_address hosts = host_bits ? ~(geo_address)0 >> (128 - host_bits) : 0;
    return (struct geo_range){first, first | hosts, &line->node->args[0]};
}

/* The narrowest network wins, and the last line about a network decides what becomes of it. */
static size_t rank_networks(struct conf *cf, line_array *lines, struct geo_range *ranges)
{
    size_t count = 0;
    if (lines->count)
        qsort(lines->items, lines->count, sizeof(*lines->items), compare_lines);
    ARRAY_FOR(line, lines) {
        bool exists = line > lines->items && !line[-1].deletes && !compare_networks(&line[-1].network, &line->network);
        conf_point_at(cf, line->node);
        if (line->deletes && !exists)
            conf_warn(cf, "no network \"%s\" to delete", line->node->args[0].ptr);
        if (!line->deletes && exists)
            conf_warn(cf, "duplicate network \"%s\", value: \"%s\", old value: \"%s\"", line->node->name.ptr,
                      line->node->args[0].ptr, line[-1].node->args[0].ptr);
        count -= exists;
        if (!line->deletes)
            ranges[count++] = range_of_network(line);
    }
    return count;
}

/* A later range wins. */
static size_t rank_ranges(const line_array *lines, struct geo_range *ranges)
{
    ARRAY_FOR(line, lines) {
        ranges[lines->count - 1 - line->order] = (struct geo_range){
            number_of(line->network.bytes, 4), ntohl(line->last.s_addr), line->deletes ? NULL : &line->node->args[0]};
    }
    return lines->count;
}

static void build_indexes(struct conf *cf, struct geo *geo)
{
    const struct conf_node *node = cf->node;
    for (unsigned family = 0; family < FAMILY_COUNT; family++) {
        line_array *lines = &geo->lines[family];
        struct geo_range *ranges = memory_raw((lines->count + 1) * sizeof(*ranges));
        size_t count = geo->has_ranges ? rank_ranges(lines, ranges) : rank_networks(cf, lines, ranges);
        geo->indexes[family] = geo_index_build(cf->pool, ranges, count);
        free(ranges);
    }
    conf_point_at(cf, node);
}

static bool set_geo(struct conf *cf, void *field)
{
    static const struct lookup_block block = {read_line, get_geo};
    struct geo *geo = POOL_NEW(cf->pool, struct geo);
    if (cf->count == 2) {
        struct str name = conf_variable_name(cf, cf->args[0]);
        if (!name.ptr)
            return false;
        geo->source = variable_use(cf, name);
    }

    geo->scratch = pool_create();
    bool ok = lookup_block_read(cf, &block, geo);
    build_indexes(cf, geo);
    pool_destroy(geo->scratch);
    return ok;
}

static const struct directive directives[] = {
    {"geo", IN_HTTP | IN_STREAM, CONF_ACTION(set_geo, 1, 2, "[$address] $variable { ... }", CONF_BLOCK | CONF_REPEAT),
     NULL,
     "Define a variable by the client's address. Lines are \"network value\", \"default value\", \"delete network\", "
     "\"ranges\", \"volatile\", and in http \"proxy network\" and \"proxy_recursive\"."},
    {0},
};

const struct module geo_module = {
    .name = "geo",
    .directives = directives,
};
