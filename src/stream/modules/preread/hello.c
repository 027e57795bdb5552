/* Reads a TLS ClientHello (RFC 8446, 4.1.2), however it is cut into records. */
#include "stream/modules/preread/hello.h"

#include "core/text.h"
#include "event/client_hello.h"
#include "os/memory.h"

enum { RECORD_HEAD = 5, RECORD_HANDSHAKE = 22 };
enum { VERSION_SSL2 = 0x0002, VERSION_SSL3 = 0x0300, VERSION_TLS13 = 0x0304 };

static struct str version_name(size_t version)
{
    static const char *const names[] = {"SSLv3", "TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"};

    if (version >= VERSION_SSL3 && version <= VERSION_TLS13)
        return str_c(names[version - VERSION_SSL3]);
    return version == VERSION_SSL2 ? STR("SSLv2") : STR("");
}

static size_t highest_version(struct str list, size_t highest)
{
    for (; list.len; list = str_drop(list, 2)) {
        size_t version = tls_number(str_take(list, 2));

        if (version > highest && version <= VERSION_TLS13)
            highest = version;
    }
    return highest;
}

static struct str join_protocols(struct str list, struct pool *pool)
{
    struct text text = TEXT_IN(pool);

    while (list.len) {
        if (text.len)
            text_char(&text, ',');
        text_add(&text, tls_next_protocol(&list));
    }
    return text_str(&text);
}

static enum hello_result read_message(struct str message, struct pool *pool, struct client_hello *hello)
{
    struct hello_offer offer;

    if (!hello_read_offer(&offer, message))
        return HELLO_MALFORMED;
    *hello = (struct client_hello){version_name(highest_version(offer.versions, offer.legacy_version)),
                                   pool_str(pool, tls_is_host_name(offer.server_name) ? offer.server_name : STR("")),
                                   join_protocols(offer.protocols, pool)};
    return HELLO_READ;
}

static bool starts_handshake_record(struct str data)
{
    static const char start[] = {RECORD_HANDSHAKE, VERSION_SSL3 >> 8};

    return str_starts(str_of(start, sizeof start), str_take(data, sizeof start));
}

/* Finds the first `len` bytes that the records carry, and copies them unless `out` is NULL. */
static enum hello_result gather(struct str data, size_t len, char *out)
{
    for (size_t done = 0; done < len;) {
        if (!starts_handshake_record(data))
            return HELLO_MALFORMED;
        if (data.len < RECORD_HEAD)
            return HELLO_INCOMPLETE;
        size_t size = tls_number(str_of(data.ptr + 3, 2));
        struct str piece = str_take(str_drop(data, RECORD_HEAD), MIN(size, len - done));

        if (!size)
            return HELLO_MALFORMED;
        if (out)
            memcpy(out + done, piece.ptr, piece.len);
        done += piece.len;
        data = str_drop(data, RECORD_HEAD + size);
    }
    return HELLO_READ;
}

/* SSL 2's format has a two-byte length with its top bit set, the message type and the version, and no extensions. */
static enum hello_result read_ssl2(struct str data, struct client_hello *hello)
{
    if (data.len < RECORD_HEAD)
        return HELLO_INCOMPLETE;
    struct str protocol = version_name(tls_number(str_of(data.ptr + 3, 2)));

    if (data.ptr[2] != TLS_CLIENT_HELLO || !protocol.len)
        return HELLO_NOT_TLS;
    *hello = (struct client_hello){protocol, STR(""), STR("")};
    return HELLO_READ;
}

enum hello_result hello_parse(struct str data, struct pool *pool, struct client_hello *hello)
{
    char head[TLS_MESSAGE_HEAD];

    if (data.len && data.ptr[0] & 0x80)
        return read_ssl2(data, hello);
    if (!starts_handshake_record(data))
        return HELLO_NOT_TLS;
    enum hello_result result = gather(data, sizeof head, head);

    if (result != HELLO_READ)
        return result;
    if (head[0] != TLS_CLIENT_HELLO)
        return HELLO_MALFORMED;
    size_t len = tls_message_size(str_of(head, sizeof head));

    result = gather(data, len, NULL);
    if (result != HELLO_READ)
        return result;
    char *message = memory_raw(len);

    gather(data, len, message);
    result = read_message(str_of(message, len), pool, hello);
    free(message);
    return result;
}
