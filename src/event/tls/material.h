/* The certificates, keys and authorities of one load. Each is read and parsed once, however many blocks name it,
 * and lasts as long as the cycle. These run at load time, and return NULL after conf_error(). */
#pragma once

#include "core/table.h"
#include "event/tls/pem.h"
#include "event/tls/settings.h"
#include "event/tls/tls.h"

struct tls_file {
    struct str path, bytes;
    struct tls_digest digest;
};

/* A certificate with its chain and key. */
struct tls_credential {
    struct tls_input certificate_input, key_input; /* at load time, with the PEM bytes */
    struct tls_digest digest;                      /* of the certificate */
    X509 *certificate;
    STACK_OF(X509) * chain; /* what follows it */
    EVP_PKEY *key;
};

/* Whom to believe. A file that was not given is NULL. */
struct tls_trust {
    const struct tls_file *advertised, *trusted, *crl;
    struct tls_digest digest;
    X509_STORE *store;
    STACK_OF(X509_NAME) * names; /* of the advertised authorities, or NULL */
};

/* What the ssl module keeps for a whole cycle. */
struct tls_load {
    struct table files, credentials, trusts, contexts, staples;
    tls_expiry_array expiries;
    ARRAY(struct cache_size) cache_sizes;
    ARRAY(struct memcached *) memcacheds;
    ARRAY(struct ticket_feed *) ticket_feeds;
    struct ticket_ring *ticket_ring;
    time_t longest_session;
    bool has_scts, has_early_data;
};

struct tls_load *tls_load_of(struct conf *cf);
/* At run time; NULL if the cycle has no TLS. */
const struct tls_load *tls_loaded(const struct cycle *cycle);

/* Blames the source's directive for the next error, if it has one. */
void tls_point_at(struct conf *cf, const struct tls_source *source);

/* `what` is for the error message. */
const struct tls_file *tls_file_load(struct conf *cf, struct str path, const char *what);

/* Reports a certificate that lacks a key. `prefix` is that of the directives. */
bool tls_check_keys(struct conf *cf, const struct tls_common *settings, const char *prefix);
const struct tls_credential *tls_credential_load(struct conf *cf, const struct tls_common *settings, size_t index);
/* `advertised` may be NULL. */
const struct tls_trust *tls_trust_load(struct conf *cf, const struct tls_common *settings,
                                       const struct tls_source *advertised);
