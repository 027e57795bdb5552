/* OCSP: asking a responder about a certificate, and judging the answer. */
#pragma once

#include "core/conf.h"
#include "event/tls/library.h"

#define OCSP_MAX_RESPONSE (64u << 10)

struct ocsp_subject {
    X509 *certificate, *issuer;
    STACK_OF(X509) * chain; /* where the response's signer may be found */
    X509_STORE *store;      /* NULL to take the signature on trust */
    bool trusts_chain;
};

struct ocsp_verdict {
    int status;     /* V_OCSP_CERTSTATUS_GOOD and its kin */
    time_t expires; /* 0 if the responder does not say */
};

/* Any thread may call. Returns false with the reason in `problem`. */
bool ocsp_judge(const struct ocsp_subject *subject, struct str response, struct ocsp_verdict *verdict,
                struct text *problem);

/* The DER request, in `pool`. It also serves as the certificate's key in a cache. */
struct str ocsp_request(const struct ocsp_subject *subject, struct pool *pool);
/* The responder that a certificate names, in `pool`; or absent. */
struct str ocsp_responder_of(X509 *certificate, struct pool *pool);

/* The rest is in ocsp_fetch.c. */

/* Returns NULL for a usable http:// URL, or what is wrong. */
const char *ocsp_check_url(struct str url);
conf_setter ocsp_set_responder;

/* `problem` is NULL on success. The fetch is freed after the call. */
typedef void ocsp_handler(void *owner, struct str response, const char *problem);

/* On a loop. The handler is called once, later. Nothing passed here is used after this returns. */
struct ocsp_fetch *ocsp_fetch_start(const struct scope *scope, struct str url, struct str request,
                                    ocsp_handler *handler, void *owner);
void ocsp_fetch_cancel(struct ocsp_fetch *fetch);
