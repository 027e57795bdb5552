/* Reads a ClientHello, and the ticket in a NewSessionTicket. */
#include "event/client_hello.h"

enum { RANDOM_SIZE = 32, LIFETIME_AND_AGE = 8, HOST_NAME = 0 };

enum {
    EXTENSION_SERVER_NAME = 0,
    EXTENSION_GROUPS = 10,
    EXTENSION_SIGNATURES = 13,
    EXTENSION_ALPN = 16,
    EXTENSION_PRE_SHARED_KEY = 41,
    EXTENSION_VERSIONS = 43,
};

/* Reading past the end yields nothing, and sets the flag that all readers of one message share. */
struct reader {
    struct str rest;
    bool *overran;
};

static struct str take(struct reader *in, size_t len)
{
    struct str bytes = str_take(in->rest, len);

    *in->overran |= bytes.len < len;
    in->rest = str_drop(in->rest, len);
    return bytes;
}

size_t tls_number(struct str bytes)
{
    size_t number = 0;

    for (size_t i = 0; i < bytes.len; i++)
        number = number << 8 | (uint8_t)bytes.ptr[i];
    return number;
}

size_t tls_message_size(struct str start)
{
    if (start.len < TLS_MESSAGE_HEAD)
        return 0;
    return TLS_MESSAGE_HEAD + tls_number(str_of(start.ptr + 1, TLS_MESSAGE_HEAD - 1));
}

bool tls_is_host_name(struct str name)
{
    for (size_t i = 0; i < name.len; i++) {
        char c = name.ptr[i];
        bool is_separator = c == '.' && i > 0 && name.ptr[i - 1] != '.';

        if (!is_separator && !char_is_alpha(c) && !char_is_digit(c) && c != '-' && c != '_' && c != '*')
            return false;
    }
    return name.len > 0 && name.len <= TLS_MAX_NAME;
}

struct str tls_next_protocol(struct str *list)
{
    struct str name = str_take(str_drop(*list, 1), (uint8_t)list->ptr[0]);

    *list = str_drop(*list, 1 + name.len);
    return name;
}

/* Takes a length of `width` bytes and what it counts. */
static struct reader take_vector(struct reader *in, size_t width)
{
    size_t len = tls_number(take(in, width));

    return (struct reader){take(in, len), in->overran};
}

static struct str first_host_name(struct reader list)
{
    bool is_host = tls_number(take(&list, 1)) == HOST_NAME;
    struct str name = take_vector(&list, 2).rest;

    return is_host ? name : STR_NULL;
}

static struct str checked_protocols(struct reader list)
{
    struct str whole = list.rest;

    while (list.rest.len)
        take_vector(&list, 1);
    return whole;
}

static struct str pairs(struct reader list)
{
    *list.overran |= list.rest.len % 2;
    return list.rest;
}

static void read_extension(struct hello_offer *offer, size_t type, struct reader in)
{
    if (type == EXTENSION_SERVER_NAME && !offer->server_name.len) {
        offer->server_name = first_host_name(take_vector(&in, 2));
    } else if (type == EXTENSION_ALPN && !offer->protocols.len) {
        offer->protocols = checked_protocols(take_vector(&in, 2));
    } else if (type == EXTENSION_VERSIONS) {
        offer->versions = pairs(take_vector(&in, 1));
    } else if (type == EXTENSION_GROUPS) {
        offer->groups = pairs(take_vector(&in, 2));
    } else if (type == EXTENSION_SIGNATURES) {
        offer->signatures = pairs(take_vector(&in, 2));
    } else if (type == EXTENSION_PRE_SHARED_KEY) {
        struct reader identities = take_vector(&in, 2);

        offer->ticket = take_vector(&identities, 2).rest;
    }
}

bool hello_read_offer(struct hello_offer *offer, struct str message)
{
    bool overran = false;
    struct reader in = {str_drop(message, TLS_MESSAGE_HEAD), &overran};

    *offer = (struct hello_offer){.legacy_version = tls_number(take(&in, 2))};
    take(&in, RANDOM_SIZE);
    take_vector(&in, 1); /* the session */
    offer->ciphers = take_vector(&in, 2).rest;
    take_vector(&in, 1); /* compression methods */
    for (struct reader all = in.rest.len ? take_vector(&in, 2) : in; all.rest.len;) {
        size_t type = tls_number(take(&all, 2));

        read_extension(offer, type, take_vector(&all, 2));
    }
    return !overran && message.ptr[0] == TLS_CLIENT_HELLO;
}

struct str tls_issued_ticket(struct str body)
{
    bool overran = false;
    struct reader in = {str_drop(body, LIFETIME_AND_AGE), &overran};

    take_vector(&in, 1); /* the nonce */
    return take_vector(&in, 2).rest;
}
