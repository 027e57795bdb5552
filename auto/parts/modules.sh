# shellcheck shell=sh disable=SC2034,SC2154,SC1090,SC1091
# Reads the module lists and decides which modules are built.

modules=
required_modules=
built_modules=
left_out_modules=
kept_sources=
dropped_sources=

check_name() {
    case $1 in
    "" | [!a-z]* | *[!a-z0-9_]*) fail "$reading: \"$1\" is not a name: use lower-case letters, digits and _" ;;
    esac
}

optional() {
    [ $# -ge 3 ] || fail "$reading: expected: optional NAME \"LIBRARIES\" \"NEEDS\" SOURCE..."
    name=$1
    check_name "$name"
    if has "$modules" "$name"; then fail "$reading: the module $name is listed twice"; fi
    if [ -n "$successor" ]; then
        modules="$modules "
        modules="${modules%% "$successor" *} $name $successor ${modules#* "$successor" }"
        modules=${modules% }
    else
        modules="$modules $name"
    fi
    eval "libraries_$name=\$2 needs_$name=\$3 reason_$name="
    shift 3
    sources=
    for pattern; do sources="$sources $source_root/$pattern"; done
    eval "sources_$name=\$sources"
}

required() {
    [ $# = 1 ] || fail "$reading: expected: required NAME"
    optional "$1" "" ""
    required_modules="$required_modules $1"
}

# Puts the modules on the following lines ahead of module $1.
before() {
    has "$modules" "${1:-}" || fail "$reading: \"before ${1:-}\" names no module in auto/modules"
    successor=$1
}

# One row of auto/spellings.
spelling() {
    eval "spelling_$1=\$2"
}

read_list() {
    reading=$1 source_root=$2 successor=
    case $1 in /*) . "$1" ;; *) . "./$1" ;; esac
}

read_modules() {
    read_list auto/libraries src
    read_list auto/modules src
    read_list auto/spellings src
    for addon in $addons; do
        [ -f "$addon/config" ] || fail "--add-module: $addon/config does not exist"
        if grep -q 'ngx_addon_name\|ngx_module_' "$addon/config"; then
            fail "--add-module: $addon is written for nginx's C interface; see docs/modules.md for weir's"
        fi
        read_list "$addon/config" "$addon"
    done
}

# resolve FLAG NAME: sets `module` to the module that a command-line NAME means.
resolve() {
    spelled=
    case $2 in *[!a-z0-9_]*) ;; *) eval "spelled=\${spelling_$2:-}" ;; esac
    for module in "$2" $spelled "${2#http_}" "${2#stream_}"; do
        if has "$modules" "$module"; then return; fi
    done
    fail "$1-$2_module: weir has no such module; ./configure --help lists them"
}

# find_obstacle NAME: sets `reason` to why the module cannot be built, or to nothing.
find_obstacle() {
    reason=
    eval "wanted_libraries=\$libraries_$1 wanted_modules=\$needs_$1"
    for wanted in $wanted_libraries; do
        has "$libraries" "${wanted#\?}" || fail "the module $1 names an unknown library, $wanted"
        case $wanted in \?*) continue ;; esac
        has "$found_libraries" "$wanted" || why_missing "$wanted"
    done
    for wanted in $wanted_modules; do
        has "$modules" "$wanted" || fail "the module $1 needs an unknown module, $wanted"
        eval "cause=\$reason_$wanted"
        [ -z "$cause" ] || reason="it needs $wanted, and $cause"
    done
}

drop_unbuildable_modules() {
    changed=yes
    while [ $changed = yes ]; do
        changed=no
        for name in $modules; do
            eval "reason=\$reason_$name"
            [ -z "$reason" ] || continue
            find_obstacle "$name"
            [ -z "$reason" ] || eval "reason_$name=\$reason changed=yes"
        done
    done
}

choose_modules() {
    for name in $without_modules; do
        resolve --without "$name"
        if has "$required_modules" "$module"; then
            fail "--without-${name}_module: this is part of weir's core and cannot be dropped"
        fi
        eval "reason_$module=\"--without-${name}_module was given\""
    done
    drop_unbuildable_modules
    for name in $with_modules; do
        resolve --with "$name"
        eval "reason=\$reason_$module"
        [ -z "$reason" ] || fail "the module $module cannot be built: $reason"
    done
    for name in $modules; do
        eval "reason=\$reason_$name sources=\$sources_$name"
        if [ -z "$reason" ]; then
            built_modules="$built_modules $name"
            kept_sources=$kept_sources$sources
        else
            left_out_modules="$left_out_modules $name"
            dropped_sources=$dropped_sources$sources
        fi
    done
}
