# shellcheck shell=sh disable=SC2034,SC2154
# Finds the libraries that auto/libraries describes.

libraries=
found_libraries=
library_cflags=
library_libs=

# One row of auto/libraries.
library() {
    [ $# = 7 ] || fail "$reading: \"library ${1:-}\" needs 7 fields"
    check_name "$1"
    has "$libraries" "$1" && return
    libraries="$libraries $1"
    eval "need_$1=\$2 package_$1=\$3 pkg_config_$1=\$4 header_$1=\$5 condition_$1=\$6 link_$1=\$7"
}

# why_missing NAME: sets `reason` to what the user can do about a library that is not in use.
why_missing() {
    if has "$without_libraries" "$1"; then
        reason="--without-lib$1 was given"
    else
        eval "reason=\"the library $1 was not found; install \$package_$1\""
    fi
}

find_library() {
    eval "spec=\$pkg_config_$1 header=\$header_$1 condition=\$condition_$1 link=\$link_$1"
    if [ -n "$spec" ] && found=$("${PKG_CONFIG:-pkg-config}" --libs "$spec" 2>>"$builddir/configure.log"); then
        for flag in $("${PKG_CONFIG:-pkg-config}" --cflags "$spec"); do
            has "$library_cflags" "$flag" || library_cflags="$library_cflags $flag"
        done
        link=$found
    else
        links "$(printf '#include <%s>\n#if !(%s)\n#error too old\n#endif' "$header" "${condition:-1}")" \
            -DPCRE2_CODE_UNIT_WIDTH=8 -w "$link" || return 1
    fi
    library_libs="$library_libs $link"
}

find_libraries() {
    for name in $with_libraries $without_libraries; do
        has "$libraries" "$name" || fail "unknown library \"$name\"; there are:$libraries"
    done
    missing=
    for name in $libraries; do
        eval "need=\$need_$name"
        if ! has "$without_libraries" "$name" && find_library "$name"; then
            found_libraries="$found_libraries $name"
        elif [ "$need" = required ] || has "$with_libraries" "$name"; then
            why_missing "$name"
            missing="$missing
  $reason"
        fi
    done
    [ -z "$missing" ] || fail "a library that weir needs is missing (auto/deps installs them all):$missing"
}
