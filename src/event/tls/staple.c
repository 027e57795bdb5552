/* Keeps stapled OCSP responses fresh, without ever making a loop wait. */
#include "event/tls/staple.h"

#include "core/state.h"
#include "event/tls/ocsp.h"
#include "event/tls/server.h"
#include "event/work.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>
#include <pthread.h>
#include <sysexits.h>

#define RETRY_MS 300000
#define TEMPORARY_RETRY_MS 60000
#define RENEW_BEFORE_EXPIRY 300
#define MAX_FETCHES 8 /* on one loop */
#define MAX_COMMANDS 2
#define BUSY_TICK_MS 100

struct staple {
    /* These are set by the first load, and then fixed. */
    struct pool *pool;
    struct ocsp_subject subject;
    struct str path, url, command;
    uint64_t interval;
    bool is_from_file;

    pthread_mutex_t lock;
    struct str response;
    time_t expires; /* 0 for never */
    uint64_t due;
    bool is_wanted, is_fetching, was_tried;
};

/* A staple's place in one cycle. */
struct stapled {
    struct staple *staple; /* NULL if the certificate can have none */
    const struct scope *scope;
};

struct renewal {
    struct link link;
    struct staple *staple;
    struct ocsp_fetch *fetch;
    struct work work;
    atomic_bool shall_stop;
};

static _Thread_local struct list renewals;
static _Thread_local unsigned renewal_count;
static _Thread_local struct timer ticker;
static _Thread_local unsigned command_count; /* only the first loop runs commands */

static void init_staple(void *state)
{
    struct staple *staple = state;
    pthread_mutex_init(&staple->lock, NULL);
    staple->pool = pool_create();
}

static void destroy_staple(void *state)
{
    struct staple *staple = state;
    X509_free(staple->subject.certificate);
    X509_free(staple->subject.issuer);
    pem_free_certificates(staple->subject.chain);
    X509_STORE_free(staple->subject.store);
    OPENSSL_free((char *)staple->response.ptr);
    pool_destroy(staple->pool);
    pthread_mutex_destroy(&staple->lock);
}

static void set_response(struct staple *staple, struct str response, time_t expires)
{
    OPENSSL_free((char *)staple->response.ptr);
    staple->response = str_of(OPENSSL_memdup(response.ptr, response.len), response.len);
    staple->expires = expires;
}

static bool is_good(const struct staple *staple, struct str response, struct ocsp_verdict *verdict,
                    struct text *problem)
{
    if (!ocsp_judge(&staple->subject, response, verdict, problem))
        return false;
    if (verdict->status != V_OCSP_CERTSTATUS_GOOD)
        text_printf(problem, "certificate status \"%s\" in the OCSP response", OCSP_cert_status_str(verdict->status));
    return verdict->status == V_OCSP_CERTSTATUS_GOOD;
}

/* After a failure the last good response stays, until it expires. Any thread may call. */
static void conclude(struct staple *staple, struct str response, const char *problem, uint64_t retry)
{
    char buffer[512];
    struct text reason = TEXT_ON(buffer, NULL);
    struct ocsp_verdict verdict = {0};
    uint64_t delay = retry;
    if (!problem && !is_good(staple, response, &verdict, &reason))
        problem = text_str(&reason).ptr;
    if (problem)
        log_error(NULL, LEVEL_ERROR, 0, "%s while requesting certificate status, %s: %s, certificate: \"%s\"", problem,
                  staple->command.len ? "command" : "responder",
                  (staple->command.len ? staple->command : staple->url).ptr, staple->path.ptr);
    else if (verdict.expires)
        delay = MAX((uint64_t)MAX(verdict.expires - RENEW_BEFORE_EXPIRY - clock_wall(), 0) * 1000, TEMPORARY_RETRY_MS);
    else
        delay = staple->interval;
    pthread_mutex_lock(&staple->lock);
    if (!problem)
        set_response(staple, response, verdict.expires);
    staple->due = clock_now() + MIN(delay, staple->interval);
    staple->is_fetching = false;
    staple->was_tried = true;
    pthread_mutex_unlock(&staple->lock);
}

static void end_renewal(struct renewal *renewal)
{
    link_remove(&renewal->link);
    renewal_count--;
    state_release(renewal->staple);
    free(renewal);
}

static void on_response(void *owner, struct str response, const char *problem)
{
    struct renewal *renewal = owner;
    conclude(renewal->staple, response, problem, RETRY_MS);
    end_renewal(renewal);
}

static void run_command(struct work *work)
{
    struct renewal *renewal = CONTAINER_OF(work, struct renewal, work);
    struct staple *staple = renewal->staple;
    struct pool *pool = pool_create();
    struct text output = TEXT_IN(pool);
    struct text problem = TEXT_IN(pool);
    int status = staple_run_command(staple->command.ptr, staple->path.ptr, &renewal->shall_stop, &output, &problem);
    if (status > 0)
        text_printf(&problem, "the command exited with code %d", status);
    clock_update();
    if (!renewal->shall_stop)
        conclude(staple, text_str(&output), status ? text_str(&problem).ptr : NULL,
                 status == EX_TEMPFAIL ? TEMPORARY_RETRY_MS : RETRY_MS);
    pool_destroy(pool);
}

static void after_command(struct work *work)
{
    command_count--;
    end_renewal(CONTAINER_OF(work, struct renewal, work));
}

static void start_renewal(struct staple *staple, const struct scope *scope)
{
    struct renewal *renewal = NEW(struct renewal);
    state_hold(staple);
    renewal->staple = staple;
    list_append(&renewals, &renewal->link);
    renewal_count++;
    if (!staple->command.len) {
        struct pool *pool = pool_create();
        renewal->fetch =
            ocsp_fetch_start(scope, staple->url, ocsp_request(&staple->subject, pool), on_response, renewal);
        pool_destroy(pool);
        return;
    }
    renewal->work = (struct work){.run = run_command, .done = after_command};
    command_count++;
    if (!work_submit(&renewal->work)) {
        command_count--;
        conclude(staple, STR_NULL, "the thread pool is busy", TEMPORARY_RETRY_MS);
        end_renewal(renewal);
    }
}

/* Starts a fetch if one is due and there is room for it. Returns the milliseconds until it is worth looking again. */
static uint64_t renew_if_due(struct staple *staple, const struct scope *scope)
{
    bool may_run_command = thread_loop_index == 0 && command_count < MAX_COMMANDS;
    bool has_room = renewal_count < MAX_FETCHES && (!staple->command.len || may_run_command);
    pthread_mutex_lock(&staple->lock);
    bool is_due = staple->is_wanted && !staple->is_from_file && staple->due <= clock_now();
    bool shall_start = is_due && has_room && !staple->is_fetching && !worker_is_quitting();
    uint64_t wait = staple->due > clock_now() ? staple->due - clock_now() : staple->interval;
    staple->is_fetching |= shall_start;
    pthread_mutex_unlock(&staple->lock);
    if (shall_start)
        start_renewal(staple, scope);
    return is_due ? BUSY_TICK_MS : wait;
}

uint8_t *staple_take(struct staple *staple, const struct scope *scope, size_t *len)
{
    uint8_t *copy = NULL;
    pthread_mutex_lock(&staple->lock);
    staple->is_wanted = true;
    *len = staple->response.len;
    if (*len && (!staple->expires || staple->expires >= clock_wall()))
        copy = OPENSSL_memdup(staple->response.ptr, *len);
    pthread_mutex_unlock(&staple->lock);
    renew_if_due(staple, scope);
    return copy;
}

bool staple_was_tried(struct staple *staple)
{
    pthread_mutex_lock(&staple->lock);
    bool was_tried = staple->was_tried;
    pthread_mutex_unlock(&staple->lock);
    return was_tried || worker_is_quitting();
}

static void tick(struct timer *timer)
{
    const struct tls_load *load = tls_loaded(cycle_current);
    uint64_t wait = TEMPORARY_RETRY_MS;
    if (!load || !load->staples.count)
        return;
    TABLE_FOR(entry, &load->staples) {
        const struct stapled *stapled = entry->value;
        uint64_t own_wait = stapled->staple ? renew_if_due(stapled->staple, stapled->scope) : wait;
        wait = MIN(wait, own_wait);
    }
    timer_set(timer, MAX(wait, BUSY_TICK_MS));
}

void staples_start(void)
{
    ticker.fire = tick;
    timer_set(&ticker, 0);
}

void staples_stop(void)
{
    timer_stop(&ticker);
    LIST_FOR(renewal, &renewals, struct renewal, link) {
        renewal->shall_stop = true;
        if (renewal->fetch) {
            ocsp_fetch_cancel(renewal->fetch);
            end_renewal(renewal);
        }
    }
}

/* Returns a reference. */
static X509 *find_issuer(const struct tls_credential *credential, X509_STORE *store)
{
    X509 *issuer = NULL;
    for (int i = 0; i < sk_X509_num(credential->chain); i++) {
        issuer = sk_X509_value(credential->chain, i);
        if (X509_check_issued(issuer, credential->certificate) == X509_V_OK && X509_up_ref(issuer))
            return issuer;
    }
    X509_STORE_CTX *search = X509_STORE_CTX_new();
    if (!search || !X509_STORE_CTX_init(search, store, NULL, NULL) ||
        X509_STORE_CTX_get1_issuer(&issuer, search, credential->certificate) != 1)
        issuer = NULL;
    X509_STORE_CTX_free(search);
    ERR_clear_error();
    return issuer;
}

static struct staple *adopt(struct conf *cf, const struct tls_digest *digest)
{
    static const struct state_kind kind = {"ssl staple", sizeof(struct staple), init_staple, destroy_staple};
    struct text name = TEXT_IN(cf->pool);
    text_hex(&name, tls_digest_str(digest));
    return state_adopt(cf->cycle, &kind, text_str(&name));
}

static struct staple *load_from_file(struct conf *cf, const struct tls_file *file, const struct tls_digest *digest)
{
    const uint8_t *der = (const uint8_t *)file->bytes.ptr;
    OCSP_RESPONSE *response = d2i_OCSP_RESPONSE(NULL, &der, (long)file->bytes.len);
    if (!response) {
        conf_error(cf, "d2i_OCSP_RESPONSE_bio(\"%s\") failed (%s)", file->path.ptr, tls_take_error().text);
        return NULL;
    }
    OCSP_RESPONSE_free(response);
    struct staple *staple = adopt(cf, digest);
    if (!staple->is_from_file) {
        staple->is_from_file = staple->was_tried = true;
        staple->interval = TEMPORARY_RETRY_MS;
        set_response(staple, str_take(file->bytes, (size_t)(der - (const uint8_t *)file->bytes.ptr)), 0);
    }
    return staple;
}

/* Returns NULL, or why the certificate can have no staple. */
static const char *find_obstacle(const struct staple *staple)
{
    if (!staple->subject.issuer)
        return "issuer certificate not found for";
    if (staple->command.len)
        return NULL;
    if (!staple->url.len)
        return "no OCSP responder URL in the";
    return ocsp_check_url(staple->url) ? "invalid OCSP responder URL in the" : NULL;
}

static void fill(struct conf *cf, struct staple *staple, const struct tls_stapling *settings,
                 const struct tls_credential *credential, X509_STORE *store)
{
    X509_up_ref(credential->certificate);
    staple->subject = (struct ocsp_subject){
        .certificate = credential->certificate,
        .issuer = find_issuer(credential, store),
        .chain = X509_chain_up_ref(credential->chain),
        .store = settings->verify && X509_STORE_up_ref(store) ? store : NULL,
        .trusts_chain = true,
    };
    staple->path = pool_str(staple->pool, credential->certificate_input.name);
    staple->url = settings->responder.len ? pool_str(staple->pool, settings->responder)
                                          : ocsp_responder_of(credential->certificate, staple->pool);
    if (settings->command.len)
        staple->command = pool_str(staple->pool, conf_file_path(cf, settings->command));
    staple->interval = settings->interval;
    staple->is_wanted = settings->at_startup || settings->command.len;
}

static struct staple *load_fetched(struct conf *cf, const struct tls_stapling *settings,
                                   const struct tls_credential *credential, const struct tls_trust *trust,
                                   const struct tls_digest *digest)
{
    struct staple *staple = adopt(cf, digest);
    if (!staple->subject.certificate)
        fill(cf, staple, settings, credential, trust->store);
    const char *obstacle = find_obstacle(staple);
    if (obstacle)
        conf_warn(cf, "\"ssl_stapling\" ignored, %s certificate \"%s\"", obstacle, staple->path.ptr);
    return obstacle ? NULL : staple;
}

struct staple *staple_load(struct conf *cf, const struct scope *server, const struct tls_credential *credential,
                           const struct tls_trust *trust)
{
    const struct tls_stapling *settings = &ssl_conf(server)->stapling;
    struct table *staples = &tls_load_of(cf)->staples;
    const struct tls_file *file = NULL;
    struct tls_digest digest = {{settings->verify, settings->at_startup}};
    if (settings->file.text.len) {
        tls_point_at(cf, &settings->file);
        file = tls_file_load(cf, settings->file.text, "OCSP response");
        if (!file)
            return NULL;
        digest = file->digest;
    } else {
        tls_digest_add(&digest, tls_digest_str(&credential->digest));
        tls_digest_add(&digest, credential->certificate_input.name);
        tls_digest_add(&digest, tls_digest_str(&trust->digest));
        tls_digest_add(&digest, settings->responder);
        tls_digest_add(&digest, settings->command);
        tls_digest_add_number(&digest, settings->interval);
    }
    struct stapled *stapled = table_get(staples, tls_digest_str(&digest));
    if (!stapled) {
        stapled = POOL_NEW(cf->pool, struct stapled);
        stapled->scope = server;
        stapled->staple =
            file ? load_from_file(cf, file, &digest) : load_fetched(cf, settings, credential, trust, &digest);
        table_put(staples, pool_str(cf->pool, tls_digest_str(&digest)), stapled);
    }
    return stapled->staple;
}
