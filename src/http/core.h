/* The settings of the HTTP core, and what is looked up in them: locations, file names, types and error pages. */
#pragma once

#include "core/table.h"
#include "core/template.h"
#include "http/request.h"

typedef int http_handler(struct http_request *r);

enum satisfy { SATISFY_ALL, SATISFY_ANY };
enum lingering { LINGERING_OFF, LINGERING_ON, LINGERING_ALWAYS };
enum body_file { BODY_FILE_OFF, BODY_FILE_ON, BODY_FILE_CLEAN };
enum keepalive_disable { KEEPALIVE_NONE = 1, KEEPALIVE_MSIE6 = 2, KEEPALIVE_SAFARI = 4 };

struct http_core_conf {
    /* Set by http_set_handler(). "if" and "limit_except" inherit it; nested locations do not. */
    http_handler *handler;
    const struct scope *handler_scope;
    const struct conf_node *handler_node;

    /* Reading requests. */
    uint64_t client_header_timeout, client_body_timeout;
    struct conf_buffers large_client_header_buffers;
    size_t client_header_buffer_size;
    int64_t max_headers;
    bool ignore_invalid_headers, underscores_in_headers, merge_slashes;
    size_t client_max_body_size, client_body_buffer_size;
    unsigned client_body_in_file_only; /* enum body_file */
    struct str client_body_temp_path;

    /* Connections. */
    struct keepalive_timeouts {
        uint64_t idle;
        time_t announced; /* in the Keep-Alive field; 0 for none */
    } keepalive_timeout;
    uint64_t keepalive_time, keepalive_min_timeout;
    int64_t keepalive_requests;
    unsigned keepalive_disable; /* enum keepalive_disable */
    unsigned lingering_close;   /* enum lingering */
    uint64_t lingering_time, lingering_timeout, send_timeout;
    bool reset_timedout_connection, tcp_nodelay;

    /* Handling. */
    bool internal;
    bool is_forward_proxy; /* a module sets it where clients may name other hosts in absolute targets */

    unsigned satisfy; /* enum satisfy */
    uint64_t auth_delay;
    bool log_subrequest;
    size_t subrequest_output_buffer_size;

    /* Responses. */
    const struct template *limit_rate, *limit_rate_after;
    template_array early_hints;
    bool chunked_transfer_encoding;
    bool absolute_redirect, server_name_in_redirect, port_in_redirect;
    const struct template *server_tokens; /* the Server field's value; empty for none */
};

MODULE_CONF(http_core, struct http_core_conf)

static inline const struct http_core_conf *http_settings(const struct http_request *r)
{
    return http_core_conf(r->ctx.scope);
}

/* From a setter: `handler` answers this location's requests, instead of the content phase. With `redirects_to_slash`,
 * a location ending in "/" redirects the same URI without it, as for proxy_pass. */
void http_set_handler(struct conf *cf, http_handler *handler, bool redirects_to_slash);

enum location_kind { LOCATION_PREFIX, LOCATION_EXACT, LOCATION_REGEX, LOCATION_NAMED };

struct location {
    enum location_kind kind;
    struct str name;
    bool stops_regex; /* ^~ */
    bool redirects_to_slash;
    const struct regex *regex;
    const struct scope *scope;
};

/* The location that a scope is or lies in; NULL outside any. It works at load time too. */
const struct location *http_location_of(const struct scope *scope);

/* Sets r->location, and ctx.scope to it or its limit_except block; both are the server if nothing matches.
 * Returns 0; 301, having set Location; or 500. */
unsigned http_find_location(struct http_request *r);
const struct scope *http_find_named_location(const struct scope *server, struct str name);
/* A location's limit_except block if that applies to `method`, or else the location. */
const struct scope *http_scope_for_method(const struct scope *location, enum http_method method);

/* Sets Location to r->uri with a slash added, and returns 301. */
unsigned http_redirect_to_slash(struct http_request *r);

/* The steps by which http_find_location() reaches its choice, which is the last location that it takes. */
enum location_event {
    LOCATION_IS_EXACT,       /* taken */
    LOCATION_LONGEST_PREFIX, /* taken */
    LOCATION_NEEDS_SLASH,    /* taken, to redirect */
    LOCATION_REGEX_MATCHED,  /* taken */
    LOCATION_REGEX_MISSED,
    LOCATION_STOPPED_REGEXES, /* its ^~ kept the regular expressions beside it from being tried */
    LOCATION_LIMITS_METHOD,   /* its limit_except block applies */
};

struct location_observer {
    void (*note)(struct location_observer *observer, const struct location *location, enum location_event event);
};

/* Tells `observer`, which must last as long as the request, of every later search. */
void http_observe_locations(struct http_request *r, struct location_observer *observer);

/* The file for r->uri under root or alias, NUL-terminated, and optionally the length of its root part.
 * Absent, after logging, if there is none or it would lie outside the root. */
struct str http_map_path(struct http_request *r, size_t *root_len);
/* The status for a request whose path was absent. */
unsigned http_unmapped_status(const struct http_request *r);
/* As http_map_path(), for `tail` added to the value of root or alias. */
struct str http_path_in_root(struct http_request *r, struct str tail, size_t *root_len);
/* The location whose alias is in force; NULL under root. */
const struct location *http_alias_location(const struct http_request *r);

/* Whether the request is one that an index file answers. */
static inline bool http_wants_index(const struct http_request *r)
{
    return str_ends(r->uri, STR("/")) && r->in.method & (METHOD_GET | METHOD_HEAD | METHOD_POST);
}

/* The type for r->uri's extension, or default_type. */
struct str http_type_of_uri(const struct http_request *r);

/* The argument of directives such as gzip_types. text/html is always in it, and "*" matches all. */
struct http_types {
    struct table names;
    bool any;
};

conf_setter http_set_types;
#define CONF_TYPES(type, field)                                                                                        \
    {                                                                                                                  \
        http_set_types, CONF_FIELD(type, field, struct http_types), 1, CONF_MANY, "mime-type ...", CONF_REPEAT         \
    }
/* Whether the response's Content-Type, without parameters, is one of them. */
bool http_types_match(const struct http_types *types, const struct http_request *r);
/* The same, and there is a body, not compressed, for a filter to edit. */
bool http_body_is_editable(const struct http_request *r, const struct http_types *types);

/* Whether error_page has an entry for `status`. */
bool http_has_error_page(const struct http_request *r, unsigned status);
/* For http_fail(), once the producer is cancelled and r->out is reset: follows error_page, or sends the built-in page.
 */
void http_send_error_page(struct http_request *r, unsigned status);
