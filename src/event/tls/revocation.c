/* `ssl_ocsp`: walks a client's chain, and asks the cache or a responder about each certificate. */
#include "event/tls/revocation.h"

#include "event/tls/cache.h"
#include "event/tls/ocsp.h"
#include "event/tls/server.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>

#define REQUEST_FAILED "certificate status request failed"
#define UNDATED_VERDICT_SECONDS 3600

struct revocation_check {
    struct pool *pool;
    const struct scope *server;
    const struct ssl_conf *conf;
    struct client *client;
    revocation_handler *handler;
    void *owner;
    struct defer begin;
    struct ocsp_subject subject;
    int position;
    struct str url;
    struct tls_digest cache_key;
    struct ocsp_fetch *fetch;
};

void revocation_cancel(struct revocation_check *check)
{
    if (!check)
        return;
    if (check->fetch)
        ocsp_fetch_cancel(check->fetch);
    defer_cancel(&check->begin);
    pem_free_certificates(check->subject.chain);
    pool_destroy(check->pool);
}

static void finish(struct revocation_check *check, const char *failure)
{
    revocation_handler *handler = check->handler;
    void *owner = check->owner;
    revocation_cancel(check);
    handler(owner, failure);
}

static void give_up(struct revocation_check *check, const char *problem)
{
    client_log(check->client, LEVEL_ERROR, 0, "requesting certificate status", "%s%s%.*s", problem,
               check->url.len ? ", responder: " : "", STR_ARG(check->url));
    finish(check, REQUEST_FAILED);
}

static const char *failure_for(int status)
{
    if (status == V_OCSP_CERTSTATUS_GOOD)
        return NULL;
    return status == V_OCSP_CERTSTATUS_REVOKED ? "certificate revoked" : "certificate status unknown";
}

static void proceed(struct revocation_check *check, int status);

static void on_response(void *owner, struct str response, const char *problem)
{
    struct revocation_check *check = owner;
    struct text reason = TEXT_IN(check->pool);
    struct ocsp_verdict verdict;
    check->fetch = NULL;
    if (problem || !ocsp_judge(&check->subject, response, &verdict, &reason)) {
        give_up(check, problem ? problem : text_str(&reason).ptr);
        return;
    }
    time_t seconds = verdict.expires ? verdict.expires - clock_wall() : UNDATED_VERDICT_SECONDS;
    char status = (char)verdict.status;
    if (check->conf->ocsp_cache && seconds > 0)
        tls_cache_put(check->conf->ocsp_cache, tls_digest_str(&check->cache_key), str_of(&status, 1), seconds);
    proceed(check, verdict.status);
}

/* Returns the cached status; or -1, and then the check goes on elsewhere. */
static int ask(struct revocation_check *check)
{
    const struct ssl_conf *conf = check->conf;
    struct str request = ocsp_request(&check->subject, check->pool);
    char status;
    check->cache_key = (struct tls_digest){0};
    tls_digest_add(&check->cache_key, request);
    if (conf->ocsp_cache && tls_cache_get(conf->ocsp_cache, tls_digest_str(&check->cache_key), &status, 1))
        return status;
    check->url =
        conf->ocsp_responder.len ? conf->ocsp_responder : ocsp_responder_of(check->subject.certificate, check->pool);
    if (check->url.len)
        check->fetch = ocsp_fetch_start(check->server, check->url, request, on_response, check);
    else
        give_up(check, "no OCSP responder URL in the certificate");
    return -1;
}

/* `status` is that of the certificate before `position`. Nobody vouches for the root. */
static void proceed(struct revocation_check *check, int status)
{
    STACK_OF(X509) *chain = check->subject.chain;
    int count = MIN(sk_X509_num(chain) - 1, check->conf->ocsp == REVOCATION_LEAF ? 1 : INT_MAX);
    while (status == V_OCSP_CERTSTATUS_GOOD && check->position < count) {
        check->subject.certificate = sk_X509_value(chain, check->position++);
        check->subject.issuer = sk_X509_value(chain, check->position);
        status = ask(check);
    }
    if (status >= 0)
        finish(check, failure_for(status));
}

static void begin(struct defer *defer)
{
    struct revocation_check *check = CONTAINER_OF(defer, struct revocation_check, begin);
    if (check->subject.chain)
        proceed(check, V_OCSP_CERTSTATUS_GOOD);
    else
        give_up(check, "the client's certificate chain cannot be rebuilt");
}

/* The handshake has verified the chain, but a resumed session does not keep it. */
static STACK_OF(X509) * build_chain(X509_STORE *store, X509 *certificate, STACK_OF(X509) * sent)
{
    X509_STORE_CTX *builder = X509_STORE_CTX_new();
    STACK_OF(X509) *chain = NULL;
    if (builder && X509_STORE_CTX_init(builder, store, certificate, sent)) {
        X509_STORE_CTX_set_flags(builder, X509_V_FLAG_NO_CHECK_TIME);
        if (X509_verify_cert(builder) > 0)
            chain = X509_STORE_CTX_get1_chain(builder);
    }
    X509_STORE_CTX_free(builder);
    ERR_clear_error();
    return chain;
}

bool revocation_knows_chain(const struct scope *server, X509 *certificate)
{
    STACK_OF(X509) *chain = build_chain(ssl_conf(server)->loaded->trust->store, certificate, NULL);
    bool is_known = chain != NULL;
    pem_free_certificates(chain);
    return is_known;
}

struct revocation_check *revocation_start(const struct scope *server, X509 *certificate, STACK_OF(X509) * sent,
                                          struct client *client, revocation_handler *handler, void *owner)
{
    struct pool *pool = pool_create();
    struct revocation_check *check = POOL_NEW(pool, struct revocation_check);
    X509_STORE *store = ssl_conf(server)->loaded->trust->store;
    *check = (struct revocation_check){
        .pool = pool,
        .server = server,
        .conf = ssl_conf(server),
        .client = client,
        .handler = handler,
        .owner = owner,
        .begin.run = begin,
        .subject = {.chain = build_chain(store, certificate, sent), .store = store},
    };
    loop_defer(&check->begin);
    return check;
}
