# shellcheck shell=sh disable=SC2154
# Writes configure's results: headers, the module table and the Makefile.

# update FILE: replaces FILE with the standard input if they differ, so that make sees only real changes.
update() {
    cat >"$1.new"
    if cmp -s "$1.new" "$1"; then rm "$1.new"; else mv "$1.new" "$1"; fi
}

c_string() {
    printf '"%s"' "$(printf '%s\n' "$1" | sed 's/[\\"?]/\\&/g')"
}

# from_prefix PATH: prints where PATH is once installed, as a shell word.
from_prefix() {
    case $1 in /*) quote "$1" ;; *) quote "$prefix$1" ;; esac
}

# print_haves PREFIX ALL PRESENT
print_haves() {
    for name in $2; do
        if has "$3" "$name"; then echo "$1$name 1"; else echo "$1$name 0"; fi
    done | tr '[:lower:]' '[:upper:]' | sort | sed 's/^/#define WEIR_HAVE_/'
}

print_config_h() {
    printf '/* What this build holds. Written by configure. */\n#pragma once\n\n#define WEIR_DEBUG %s\n\n' "$debug"
    print_haves "" "$modules" "$built_modules"
    echo
    print_haves lib "$libraries" "$found_libraries"
}

print_paths_h() {
    printf '/* Default paths and names. Written by configure. */\n#pragma once\n\n'
    printf '#define WEIR_%s %s\n' \
        PREFIX "$(c_string "$prefix")" \
        CONF_PATH "$(c_string "$conf_path")" \
        PID_PATH "$(c_string "$pid_path")" \
        ERROR_LOG_PATH "$(c_string "$error_log_path")" \
        HTTP_LOG_PATH "$(c_string "$http_log_path")" \
        CLIENT_BODY_TEMP_PATH "$(c_string "$client_body_temp_path")" \
        PROXY_TEMP_PATH "$(c_string "$proxy_temp_path")" \
        FASTCGI_TEMP_PATH "$(c_string "$fastcgi_temp_path")" \
        UWSGI_TEMP_PATH "$(c_string "$uwsgi_temp_path")" \
        SCGI_TEMP_PATH "$(c_string "$scgi_temp_path")" \
        USER "$(c_string "$user")" \
        GROUP "$(c_string "$group")" \
        BUILD "$(c_string "$build_name")"
}

print_modules_c() {
    printf '/* The modules of this build, in order. Written by configure. */\n'
    printf '#include "core/module.h"\n\n#include <stddef.h>\n\n'
    for name in $built_modules; do
        printf 'extern const struct module %s_module;\nunsigned %s_slot;\n' "$name" "$name"
    done
    printf '\nconst struct module_entry module_entries[] = {\n'
    for name in $built_modules; do printf '    {&%s_module, &%s_slot},\n' "$name" "$name"; done
    printf '    {0},\n};\n\nconst char *const modules_left_out[] = {\n'
    for name in $left_out_modules; do printf '    "%s",\n' "$name"; done
    printf '    NULL,\n};\n\nconst char configure_arguments[] = %s;\n' "$(c_string "$arguments")"
}

print_makefile() {
    echo "# Written by configure. The rules are in Makefile.in."
    printf '%s := %s\n' \
        BUILD "$builddir" \
        CC "$cc" \
        WEIR_CFLAGS "-Isrc -I$builddir $cflags$library_cflags" \
        WEIR_LDFLAGS "$ldflags" \
        WEIR_LIBS "$library_libs -lm" \
        ADDONS "$addons" \
        KEPT "$kept_sources" \
        DROPPED "$dropped_sources" \
        SBIN_PATH "$(from_prefix "$sbin_path")" \
        MAN_PATH "$(from_prefix "$man_path")" \
        CONF_PATH "$(from_prefix "$conf_path")" \
        PID_PATH "$(from_prefix "$pid_path")" \
        ERROR_LOG_PATH "$(from_prefix "$error_log_path")" \
        HTTP_LOG_PATH "$(from_prefix "$http_log_path")" \
        PREFIX_PATH "$(quote "$prefix")" | sed 's/\$/$$/g; s/#/\\#/g'
    echo "include Makefile.in"
}

print_reconfigure() {
    echo "# Runs configure again as it last ran."
    for variable in CC CFLAGS CPPFLAGS LDFLAGS PKG_CONFIG PKG_CONFIG_PATH PKG_CONFIG_LIBDIR; do
        if eval "[ -n \"\${$variable+set}\" ]"; then
            eval "value=\$$variable"
            printf 'export %s=%s\n' "$variable" "$(quote "$value")"
        else
            echo "unset $variable"
        fi
    done
    printf 'exec ./configure %s\n' "$arguments"
}

write_build_directory() {
    print_config_h | update "$builddir/config.h"
    print_paths_h | update "$builddir/paths.h"
    print_modules_c | update "$builddir/modules.c"
    print_reconfigure | update "$builddir/reconfigure"
    printf '%s\n' "$cc $cflags$library_cflags" | update "$builddir/compile.flags"
    print_makefile >"$builddir/Makefile"
    if [ "$builddir" = objs ]; then echo "include objs/Makefile" | update Makefile; fi
}

summarize() {
    echo "modules:$built_modules" | fold -s -w 100 | sed '2,$s/^/  /'
    for name in $left_out_modules; do
        eval "reason=\$reason_$name"
        echo "left out: $name: $reason"
    done
    for name in $libraries; do
        eval "need=\$need_$name"
        if [ "$need" = optional ] && ! has "$found_libraries" "$name"; then
            why_missing "$name"
            echo "not used: $name: $reason"
        fi
    done
    printf 'prefix: %s\n' "$prefix"
    if [ "$builddir" = objs ]; then echo "Now run: make"; else echo "Now run: make -f $builddir/Makefile"; fi
}
