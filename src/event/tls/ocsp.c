/* OCSP's messages: builds a request, and judges a response. */
#include "event/tls/ocsp.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>

#define CLOCK_SKEW 300

struct str ocsp_request(const struct ocsp_subject *subject, struct pool *pool)
{
    OCSP_REQUEST *request = OCSP_REQUEST_new();
    OCSP_CERTID *id = OCSP_cert_to_id(NULL, subject->certificate, subject->issuer);
    BIO *der = BIO_new(BIO_s_mem());
    if (id && OCSP_request_add0_id(request, id))
        i2d_OCSP_REQUEST_bio(der, request);
    else
        OCSP_CERTID_free(id);
    OCSP_REQUEST_free(request);
    return tls_written(der, pool);
}

struct str ocsp_responder_of(X509 *certificate, struct pool *pool)
{
    STACK_OF(OPENSSL_STRING) *urls = X509_get1_ocsp(certificate);
    struct str url =
        sk_OPENSSL_STRING_num(urls) > 0 ? pool_str(pool, str_c(sk_OPENSSL_STRING_value(urls, 0))) : STR_NULL;
    X509_email_free(urls);
    return url;
}

static bool refuse(struct text *problem, const char *call)
{
    text_printf(problem, "%s failed (%s)", call, tls_take_error().text);
    return false;
}

static bool judge_basic(const struct ocsp_subject *subject, OCSP_BASICRESP *basic, struct ocsp_verdict *verdict,
                        struct text *problem)
{
    if (subject->store &&
        OCSP_basic_verify(basic, subject->chain, subject->store, subject->trusts_chain ? OCSP_TRUSTOTHER : 0) != 1)
        return refuse(problem, "OCSP_basic_verify()");
    OCSP_CERTID *id = OCSP_cert_to_id(NULL, subject->certificate, subject->issuer);
    ASN1_GENERALIZEDTIME *made;
    ASN1_GENERALIZEDTIME *next;
    bool is_found = id && OCSP_resp_find_status(basic, id, &verdict->status, NULL, NULL, &made, &next) == 1;
    OCSP_CERTID_free(id);
    if (!is_found) {
        text_add(problem, STR("certificate status not found in the OCSP response"));
        return false;
    }
    if (OCSP_check_validity(made, next, CLOCK_SKEW, -1) != 1)
        return refuse(problem, "OCSP_check_validity()");
    verdict->expires = next ? tls_time(next) : 0;
    return true;
}

bool ocsp_judge(const struct ocsp_subject *subject, struct str response, struct ocsp_verdict *verdict,
                struct text *problem)
{
    const uint8_t *der = (const uint8_t *)response.ptr;
    OCSP_RESPONSE *parsed = d2i_OCSP_RESPONSE(NULL, &der, (long)response.len);
    if (!parsed)
        return refuse(problem, "d2i_OCSP_RESPONSE()");
    int status = OCSP_response_status(parsed);
    OCSP_BASICRESP *basic = status == OCSP_RESPONSE_STATUS_SUCCESSFUL ? OCSP_response_get1_basic(parsed) : NULL;
    bool ok = basic && judge_basic(subject, basic, verdict, problem);
    if (!basic)
        text_printf(problem, "OCSP response not successful (%d: %s)", status, OCSP_response_status_str(status));
    OCSP_BASICRESP_free(basic);
    OCSP_RESPONSE_free(parsed);
    ERR_clear_error();
    return ok;
}
