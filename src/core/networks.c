/* Lists of networks, and the walk back through a chain of trusted proxies. */
#include "core/networks.h"

bool networks_parse(struct conf *cf, struct cidr *cidr, struct str text)
{
    if (!cidr_parse(cidr, text))
        return false;
    if (cidr->had_host_bits)
        conf_warn(cf, "low address bits of %.*s are meaningless", STR_ARG(text));
    return true;
}

bool networks_add(struct conf *cf, cidr_array *networks, struct str text)
{
    struct cidr cidr;
    if (networks_parse(cf, &cidr, text)) {
        *ARRAY_PUSH(cf->pool, networks) = cidr;
        return true;
    }

    addr_array found = conf_resolve(cf, text, 0);
    ARRAY_FOR(addr, &found) {
        if (cidr_parse(&cidr, addr_str(cf->pool, addr, false)))
            *ARRAY_PUSH(cf->pool, networks) = cidr;
    }
    return found.count > 0;
}

bool networks_contain(const cidr_array *networks, const struct addr *addr)
{
    ARRAY_FOR(cidr, networks) {
        if (cidr_contains(cidr, addr))
            return true;
    }
    return false;
}

static bool is_separator(char c)
{
    return c == ',' || c == ' ' || c == '\t';
}

static struct str take_last_item(struct str *list)
{
    while (list->len && is_separator(list->ptr[list->len - 1]))
        list->len--;
    struct str rest = *list;
    while (list->len && !is_separator(list->ptr[list->len - 1]))
        list->len--;
    return str_drop(rest, list->len);
}

bool networks_follow_forwarded(const cidr_array *trusted, struct addr *addr, struct str list, bool recursive)
{
    bool replaced = false;
    while ((recursive || !replaced) && networks_contain(trusted, addr)) {
        struct str item = take_last_item(&list);
        struct addr sender;
        if (!item.len || !addr_parse(&sender, item) || sender.any.sa_family == AF_UNIX)
            break;
        *addr = sender;
        replaced = true;
    }
    return replaced;
}
