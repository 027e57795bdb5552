/* A fetch gets one response from a group of backends: it owns peer choice, retries and timeouts.
 * A gateway says what to ask and in which protocol; a sink takes the answer. */
#pragma once

#include "http/body.h"
#include "http/proxy/backend.h"

/* The directive prefixes, as variants of the modules that share them. */
enum backend_kind {
    BACKEND_PROXY,
    BACKEND_GRPC,
    BACKEND_UWSGI,
    BACKEND_FASTCGI,
    BACKEND_SCGI,
    BACKEND_MEMCACHED,
    BACKEND_TUNNEL,
    BACKEND_KINDS,
};

extern const struct directive_prefix backend_prefixes[BACKEND_KINDS + 1];

static inline bool backend_has_tls(enum backend_kind kind)
{
    return kind <= BACKEND_UWSGI;
}

/* The kinds that buffer and cache, for a row's `variants`. */
#define BACKENDS_BUFFERED (1 << BACKEND_PROXY | 1 << BACKEND_UWSGI | 1 << BACKEND_FASTCGI | 1 << BACKEND_SCGI)

/* The arguments of *_next_upstream, which *_cache_use_stale shares. */
enum fetch_condition {
    ON_ERROR = 1 << 0,
    ON_TIMEOUT = 1 << 1,
    ON_INVALID_HEADER = 1 << 2,
    ON_HTTP_500 = 1 << 3,
    ON_HTTP_502 = 1 << 4,
    ON_HTTP_503 = 1 << 5,
    ON_HTTP_504 = 1 << 6,
    ON_HTTP_403 = 1 << 7,
    ON_HTTP_404 = 1 << 8,
    ON_HTTP_429 = 1 << 9,
    ON_NON_IDEMPOTENT = 1 << 10,
    ON_DENIED = 1 << 11,
    ON_UPDATING = 1 << 12,
    ON_OFF = 1 << 13,
};

/* The ON_HTTP_* bit of a status, or 0. */
unsigned fetch_condition_of(unsigned status);

enum ignored_field {
    IGNORE_ACCEL_REDIRECT = 1 << 0,
    IGNORE_ACCEL_EXPIRES = 1 << 1,
    IGNORE_ACCEL_LIMIT_RATE = 1 << 2,
    IGNORE_ACCEL_BUFFERING = 1 << 3,
    IGNORE_ACCEL_CHARSET = 1 << 4,
    IGNORE_EXPIRES = 1 << 5,
    IGNORE_CACHE_CONTROL = 1 << 6,
    IGNORE_SET_COOKIE = 1 << 7,
    IGNORE_VARY = 1 << 8,
};

/* The options that every prefix has. */
struct fetch_conf {
    struct dial_conf dial;
    bool bind_dynamic, request_dynamic;
    template_array allow_upstream;
    uint64_t connect_timeout, send_timeout, read_timeout;
    unsigned next_upstream; /* enum fetch_condition */
    int64_t next_upstream_tries;
    uint64_t next_upstream_timeout;
    struct keepalive keepalive; /* for an address that has no upstream block */

    bool request_buffering, pass_request_headers, pass_request_body, ignore_client_abort;

    size_t buffer_size, max_header_size;
    int64_t max_headers;
    bool buffering;
    struct conf_buffers buffers;
    size_t max_temp_file_size;
    struct str temp_path;
    const struct template *limit_rate;

    bool intercept_errors, force_ranges, pass_trailers;
    unsigned ignore_headers; /* enum ignored_field */
    str_array hide_headers, pass_headers;
    uint64_t hidden;         /* derived: FIELD_BIT of each well-known field not passed on */
    str_array hidden_others; /* derived: the other names */
};

MODULE_CONF_VARIANTS(http_fetch, struct fetch_conf)

/* The argument of a *_pass: "[scheme://]address[/uri]", perhaps with variables. */
struct pass {
    const struct template *template; /* NULL when there are no variables, and the rest is known */
    struct str url;                  /* as written */
    bool tls;
    uint16_t default_port;
    struct endpoint endpoint;
    struct upstream *group;
};

struct pass_scheme {
    const char *prefix; /* such as "https://"; "" comes last and makes a scheme optional */
    bool tls;
    uint16_t default_port; /* 0 demands a port */
};

struct fetch;

struct gateway {
    enum backend_kind kind;
    const struct pass_scheme *schemes; /* ends with {0} */
    bool takes_uri;                    /* its address may have a path */
    bool streams;                      /* it never buffers either body, as gRPC and tunnels do not */
    bool needs_length;                 /* a request body of unknown length must be read whole first */
    bool has_no_error_pages;           /* its errors have no body, so weir makes the page */
    const struct backend_codec *codec; /* for serial_protocol, unless `prepare` sets f->protocol */
    /* Fills f->request, once the body's length is known if it is going to be. Returns 0 or a status. */
    unsigned (*prepare)(struct fetch *f);
    /* Optional: whether the request body must be read whole, whatever *_request_buffering says. */
    bool (*needs_whole_body)(const struct fetch *f);
    /* Optional: edits the response on its way to the client, in f->r->out. */
    void (*adapt)(struct fetch *f);
    /* Optional: the cache key when the configuration names none. */
    void (*default_key)(struct fetch *f, struct text *key);
};

/* From the setter of a *_pass: reads its address and makes fetch_pass() the location's handler.
 * Returns NULL after conf_error(). */
const struct pass *pass_configure(struct conf *cf, const struct gateway *gateway, struct str url);

/* Only reads the address. */
const struct pass *pass_compile(struct conf *cf, const struct gateway *gateway, struct str url);
/* Sets the endpoint to the host and port that the client named. Returns false if they are no network address. */
bool pass_of_request(struct pass *pass, const struct http_request *r);

/* Why a fetch failed. */
struct fetch_failure {
    unsigned status;    /* for the client */
    unsigned condition; /* one enum fetch_condition, or 0 */
};

/* No call follows the one with `last`, on_failure, or fetch_cancel(). */
struct fetch_sink {
    void (*on_head)(struct fetch *f, bool last);                           /* f->response is set */
    void (*on_body)(struct fetch *f, struct chain *body, bool last);       /* takes all of it */
    void (*on_failure)(struct fetch *f, struct fetch_failure failure);     /* before or after the head */
    void (*on_interim)(struct fetch *f, const struct response_head *head); /* optional */
};

/* It lives in the request's pool. */
struct fetch {
    struct http_request *r;
    const struct gateway *gateway;
    const struct fetch_conf *conf;
    struct pass pass; /* with its variables evaluated */

    /* To be set before fetch_start(). */
    const struct destination *only; /* a probe's one peer */
    struct str method;              /* replaces the client's, unless absent */
    struct str scheme;              /* replaces that of the backend's connection, unless absent */
    bool to_proxy;                  /* the backend is a proxy, and gets the client's absolute target or CONNECT */
    uint64_t withheld;              /* FIELD_BIT of client fields that `prepare` leaves out */
    struct fields extra;            /* fields that `prepare` adds, as if the client had sent them */
    void *cache;                    /* the cache's state for the request */

    /* `prepare` finds the method, authority, version, length and has_body set, and adds the target and fields. */
    struct request_head request;
    struct chain body; /* a whole body; `prepare` may replace it with fetch_replace_body() */
    const struct backend_protocol *protocol;
    void *gateway_state;

    const struct response_head *response; /* as the backend sent it; the cache sets it for a hit */
    const time_t *last_modified;          /* optional: that of `response`, already parsed */
    const struct fields *trailers;
    struct str cookie;  /* a Set-Cookie value from sticky sessions, or absent */
    struct str problem; /* with `only`: what went wrong, which is not logged */
    bool takes_pipes;   /* the sink's say; it may change at any time */
    bool needs_bytes;   /* something between the fetch and the relay reads the body, so it never comes as pipes */
    bool finished;

    /* The rest is for src/http/proxy/. */
    const struct fetch_sink *sink;
    struct attempt attempt;
    struct exchange *exchange;
    const struct backend_protocol *active_protocol;
    struct body_reader reader;
    struct chain unsent; /* the rest of a whole body; the start of a streamed one, while a retry is possible */
    struct timer timer;
    struct meter *meter;
    struct relay *relay;
    struct admission *admission;
    const struct addr *source;
    uint64_t started;
    size_t head_size;
    unsigned interims, free_retries;
    bool streams_body, body_lost, connected, body_sent, paused, is_sending, uses_tls;
};

/* The content handler of every *_pass: goes through the cache if there is one, and relays the response. */
int fetch_pass(struct http_request *r, const struct gateway *gateway, const struct pass *pass);

/* Its second half, after fetch_create(). */
int fetch_relay(struct fetch *f);

/* Makes r->fetch. Returns NULL after logging if the address in its variables is malformed. */
struct fetch *fetch_create(struct http_request *r, const struct gateway *gateway, const struct pass *pass);
/* Gives the fetch a copy of its options, to change before it starts. */
struct fetch_conf *fetch_own_conf(struct fetch *f);
/* Reads the request body if it is to be buffered, then asks the backends. The caller is the request's producer,
 * or a hook, and calls fetch_cancel() when that says so. */
void fetch_start(struct fetch *f, const struct fetch_sink *sink);
void fetch_pause(struct fetch *f, bool paused);
/* It may be called at any time, and twice. */
void fetch_cancel(struct fetch *f);

/* The address as a Host field has it: $proxy_host. */
struct str pass_host(const struct pass *pass);
/* The protocol of the response; HTTP/1.1 for one that came from the cache or in no version of HTTP. */
enum http_version fetch_response_version(const struct fetch *f);
/* Adds the backend's URL to an error log line. */
void fetch_describe(const struct fetch *f, struct log_details *details);

/* As a URL in the log has it, such as "https" or "fastcgi". */
const char *fetch_scheme(enum backend_kind kind, bool tls);
/* Fills f->request and f->body, as fetch_start() does. Returns 0 or a status. */
unsigned fetch_prepare_request(struct fetch *f);

/* For `prepare`. */
void fetch_replace_body(struct fetch *f, struct str body);

/* The store and cache modules set these from their begin hooks. They return false to leave the request alone. */
extern bool (*fetch_store)(struct fetch *f);
extern bool (*fetch_cache)(struct fetch *f);

/* The gateway and address of a location's *_pass, for probes and --explain; false if it has none. */
bool pass_of_location(const struct scope *scope, const struct gateway **gateway, const struct pass **pass);
