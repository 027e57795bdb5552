# shellcheck shell=sh disable=SC2034
# Turns configure's command line into variables.

builddir=objs
prefix=/usr/local/weir
sbin_path=sbin/weir
man_path=man/man8/weir.8
conf_path=conf/weir.conf
pid_path=logs/weir.pid
error_log_path=logs/error.log
http_log_path=logs/access.log
client_body_temp_path=client_body_temp
proxy_temp_path=proxy_temp
fastcgi_temp_path=fastcgi_temp
uwsgi_temp_path=uwsgi_temp
scgi_temp_path=scgi_temp
user=nobody
group=
build_name=
cc=${CC:-cc}
cc_opt=
ld_opt=
werror=no
debug=0
addons=
with_modules=
without_modules=
with_libraries=
without_libraries=
arguments=

usage() {
    cat <<END
Usage: ./configure [OPTION]...

Paths; a relative one is taken from the prefix:
  --prefix=DIR                         $prefix
  --sbin-path=FILE                     $sbin_path
  --man-path=FILE                      $man_path
  --conf-path=FILE                     $conf_path
  --pid-path=FILE                      $pid_path
  --error-log-path=FILE                $error_log_path
  --http-log-path=FILE                 $http_log_path
  --http-client-body-temp-path=DIR     $client_body_temp_path
  --http-proxy-temp-path=DIR           $proxy_temp_path; likewise fastcgi, uwsgi and scgi

  --user=NAME, --group=NAME            whom the worker runs as ($user)
  --build=NAME                         a name for "weir -v" to show
  --builddir=DIR                       where to build ($builddir)

Modules; every one whose libraries are found is built:
  --without-NAME_module                drop one
  --with-NAME_module                   fail unless it can be built
  --without-libNAME, --with-libNAME    the same for a library in auto/libraries
  --add-module=DIR                     add an outside module

Compiler:
  --with-cc=COMMAND                    the C compiler (\$CC, or cc)
  --with-cc-opt=FLAGS                  more flags for compiling
  --with-ld-opt=FLAGS                  more flags for linking
  --with-werror                        treat warnings as errors
  --with-debug                         define WEIR_DEBUG as 1 and keep frame pointers

Optional modules:
END
    sed -n 's/^optional  *\([a-z0-9_]*\).*/\1/p' auto/modules | sort | tr '\n' ' ' | fold -s -w 100 | sed 's/^/  /'
    echo
}

# quote TEXT: prints TEXT as one shell word.
quote() {
    case $1 in
    "" | *[!A-Za-z0-9_./=,:+@%-]*) printf "'%s'" "$(printf '%s\n' "$1" | sed "s/'/'\\\\''/g")" ;;
    *) printf %s "$1" ;;
    esac
}

# make cannot name a file whose path holds a space or one of its own operators.
check_make_path() {
    case $2 in
    "" | *[!A-Za-z0-9_./+@~-]*) fail "$1 needs a path made of letters, digits and _./+@~- only" ;;
    esac
}

parse_option() {
    value=${1#*=}
    case $1 in
    -h | --help) usage && exit 0 ;;
    --prefix=*) prefix=${value:-.} ;;
    --with-cc-opt=*) cc_opt="$cc_opt $value" ;;
    --with-ld-opt=*) ld_opt="$ld_opt $value" ;;
    --build=*) build_name=$value ;;
    --*=) fail "$1 needs a value" ;;
    --sbin-path=*) sbin_path=$value ;;
    --man-path=*) man_path=$value ;;
    --conf-path=*) conf_path=$value ;;
    --pid-path=*) pid_path=$value ;;
    --error-log-path=*) error_log_path=$value ;;
    --http-log-path=*) http_log_path=$value ;;
    --http-client-body-temp-path=*) client_body_temp_path=$value ;;
    --http-proxy-temp-path=*) proxy_temp_path=$value ;;
    --http-fastcgi-temp-path=*) fastcgi_temp_path=$value ;;
    --http-uwsgi-temp-path=*) uwsgi_temp_path=$value ;;
    --http-scgi-temp-path=*) scgi_temp_path=$value ;;
    --user=*) user=$value ;;
    --group=*) group=$value ;;
    --with-cc=*) cc=$value ;;
    --with-werror) werror=yes ;;
    --with-debug) debug=1 ;;
    --builddir=*)
        builddir=${value%/}
        check_make_path --builddir "$builddir"
        ;;
    --add-module=* | --add-dynamic-module=*)
        check_make_path "${1%%=*}" "${value%/}"
        has "$addons" "${value%/}" || addons="$addons ${value%/}"
        ;;
    # nginx's switches for what weir always does, or has no use for.
    --with-threads | --with-file-aio | --with-ipv6 | --with-compat | --with-pcre | --with-pcre-jit) ;;
    --modules-path=* | --lock-path=* | --without-select_module | --without-poll_module | --without-mail_*_module) ;;
    --with-pcre=* | --with-zlib=* | --with-openssl=*)
        fail "${1%%=*}: weir links installed libraries; point PKG_CONFIG_PATH at another copy"
        ;;
    --with-mail | --with-mail=* | --with-mail_*) fail "$1: weir has no mail proxy" ;;
    --with-stream | --with-stream=dynamic) with_modules="$with_modules stream" ;;
    --without-stream) without_modules="$without_modules stream" ;;
    --without-http-cache) without_modules="$without_modules http_cache" ;;
    *[!A-Za-z0-9_=-]*) fail "unknown option \"$1\"; see ./configure --help" ;;
    --with-*_module | --with-*_module=dynamic)
        value=${1#--with-}
        with_modules="$with_modules ${value%_module*}"
        ;;
    --without-*_module)
        value=${1#--without-}
        without_modules="$without_modules ${value%_module}"
        ;;
    --with-lib?*) with_libraries="$with_libraries ${1#--with-lib}" ;;
    --without-lib?*) without_libraries="$without_libraries ${1#--without-lib}" ;;
    *) fail "unknown option \"$1\"; see ./configure --help" ;;
    esac
}

parse_options() {
    for option; do
        case $option in *"
"*) fail "an option holds a line break" ;; esac
        parse_option "$option"
        arguments="${arguments:+$arguments }$(quote "$option")"
    done
    prefix=${prefix%/}/
    if [ -z "$group" ]; then
        group=$user
        if [ "$user" = nobody ] && grep -qs '^nogroup:' /etc/group; then group=nogroup; fi
    fi
}
