/* Basic authentication against a password file, which is read and checked on the work pool. */
#include "core/password.h"
#include "http/blocking.h"
#include "http/core.h"
#include "http/credentials.h"
#include "http/uri.h"

#include <errno.h>

struct auth_basic_conf {
    const struct template *realm, *user_file;
    struct str directory; /* of the main configuration file */
};

MODULE_CONF(http_auth_basic, struct auth_basic_conf)

struct login {
    struct http_job job;
    struct credentials given;
    struct str realm, path;
    enum password_result result;
    int error;
};

static int challenge(struct http_request *r, struct str realm)
{
    struct text value = TEXT_IN(r->ctx.pool);
    text_add(&value, STR("Basic realm=\""));
    for (size_t i = 0; i < realm.len; i++) {
        if (realm.ptr[i] == '"' || realm.ptr[i] == '\\')
            text_char(&value, '\\');
        text_char(&value, realm.ptr[i]);
    }
    text_char(&value, '"');
    bool as_proxy = http_credentials_field(r) == FIELD_PROXY_AUTHORIZATION;
    fields_add(&r->out.fields, r->ctx.pool, as_proxy ? FIELD_PROXY_AUTHENTICATE : FIELD_WWW_AUTHENTICATE,
               text_str(&value));
    return as_proxy ? 407 : 401;
}

static void check_password(struct http_job *job)
{
    struct login *login = CONTAINER_OF(job, struct login, job);
    login->result = password_check(job->pool, login->path.ptr, login->given.user, login->given.password);
    login->error = errno;
}

static int verdict(struct http_request *r, const struct login *login)
{
    const struct log *log = &r->ctx.log;
    switch (login->result) {
    case PASSWORD_RIGHT:
        return STEP_ALLOW;
    case PASSWORD_WRONG:
        log_error(log, LEVEL_ERROR, 0, "user \"%.*s\": password mismatch", STR_ARG(login->given.user));
        return challenge(r, login->realm);
    case PASSWORD_NO_USER:
        log_error(log, LEVEL_ERROR, 0, "user \"%.*s\" was not found in \"%s\"", STR_ARG(login->given.user),
                  login->path.ptr);
        return challenge(r, login->realm);
    default:
        log_error(log, login->error == ENOENT ? LEVEL_ERROR : LEVEL_CRIT, login->error, "%s \"%s\" failed",
                  login->result == PASSWORD_NO_FILE ? "open()" : "read()", login->path.ptr);
        return login->error == ENOENT ? 403 : 500;
    }
}

static void on_checked(struct http_job *job)
{
    http_resume(job->request, verdict(job->request, CONTAINER_OF(job, struct login, job)));
}

static int authenticate(struct http_request *r)
{
    const struct auth_basic_conf *conf = http_auth_basic_conf(r->ctx.scope);
    struct str realm = template_eval(conf->realm, &r->ctx);
    if (!conf->user_file || str_is(realm, "off"))
        return STEP_NEXT;
    struct credentials given;
    if (!http_basic_credentials(r, http_credentials_field(r), &given)) {
        log_error(&r->ctx.log, LEVEL_INFO, 0, "no user/password was provided for basic authentication");
        return challenge(r, realm);
    }
    struct str name = template_eval(conf->user_file, &r->ctx);
    if (uri_became_unsafe(name, conf->user_file->source)) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "unsafe \"auth_basic_user_file\" name \"%.*s\"", STR_ARG(name));
        return 403;
    }
    struct str path = pool_join(r->ctx.pool, str_starts(name, STR("/")) ? STR("") : conf->directory, name);
    struct login *login = POOL_NEW(r->ctx.pool, struct login);
    *login = (struct login){{.run = check_password, .done = on_checked}, given, realm, path};
    login->job.may_skip = true;
    return http_job_start(r, &login->job);
}

static bool set_user_file(struct conf *cf, void *field)
{
    struct auth_basic_conf *conf = cf->module_conf;
    struct str main_file = str_c(cf->cycle->options->conf_path);
    conf->directory = str_take(main_file, (size_t)str_rfind_char(main_file, '/') + 1);
    return conf_set_template(cf, field);
}

static const struct directive directives[] = {
    {"auth_basic", IN_HTTP_ANY | IN_LIMIT_EXCEPT, CONF_TEMPLATE(struct auth_basic_conf, realm), "off",
     "Ask for a name and password from auth_basic_user_file, under this realm; or \"off\"."},
    {"auth_basic_user_file", IN_HTTP_ANY | IN_LIMIT_EXCEPT,
     CONF_CUSTOM(struct auth_basic_conf, user_file, set_user_file, 1, 1, "file", 0), NULL,
     "The file of \"name:hash\" lines, as htpasswd writes it. It is read for each request."},
    {0},
};

const struct module http_auth_basic_module = {
    .name = "http_auth_basic",
    .directives = directives,
    .conf_size = sizeof(struct auth_basic_conf),
    .http = &(const struct http_hooks){.phases[PHASE_ACCESS] = authenticate},
};
