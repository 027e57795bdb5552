# shellcheck shell=sh disable=SC2034,SC2154
# Tries the compiler and chooses its flags.

# links SOURCE [FLAG]...: whether the C text SOURCE compiles and links.
links() {
    printf '%s\nint main(void) { return 0; }\n' "$1" >"$builddir/probe.c"
    shift
    probe="$cc $cflags $ldflags -o $builddir/probe $builddir/probe.c $*"
    printf '$ %s\n' "$probe" >>"$builddir/configure.log"
    probe_status=0
    sh -c "$probe" >>"$builddir/configure.log" 2>&1 || probe_status=1
    rm -f "$builddir/probe" "$builddir/probe.c"
    return $probe_status
}

choose_flags() {
    own_cflags="${CPPFLAGS:-} ${CFLAGS:-}$cc_opt"
    cflags=$own_cflags
    ldflags="${LDFLAGS:-}$ld_opt"
    command -v "${cc%% *}" >/dev/null || fail "no C compiler \"$cc\"; install the package gcc, or use --with-cc"
    links "#include <sys/epoll.h>" ||
        fail "\"$cc\" cannot build a Linux program with these flags (the C library's package is libc6-dev):
$(tail -n 5 "$builddir/configure.log")"

    hardening="-fPIE -fstack-protector-strong"
    if links "" -Werror -fstack-clash-protection; then hardening="$hardening -fstack-clash-protection"; fi

    # Fortification needs the optimizer, and hides from sanitizers the calls that they check.
    fortify="-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2"
    for flag in $own_cflags; do
        case $flag in
        -O0) fortify= ;;
        -O*) fortify="-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2" ;;
        esac
    done

    # Link-time optimization. The objects hold plain code too, so that test programs link quickly without it.
    lto="-flto=auto -ffat-lto-objects"
    case $own_cflags in *-fsanitize=* | *-fno-lto*) lto= ;; esac
    # shellcheck disable=SC2086
    if [ -z "$fortify" ] || [ -z "$lto" ] || ! links "" -Werror $lto; then lto=; fi

    case $own_cflags in *-fsanitize=* | *_FORTIFY_SOURCE*) fortify= ;; esac

    cflags="-std=gnu11 -D_GNU_SOURCE -O2 -g -pthread -fno-plt${lto:+ $lto} $hardening${fortify:+ $fortify}"
    if [ "$debug" = 1 ]; then cflags="$cflags -fno-omit-frame-pointer"; fi
    cflags="$cflags -Wall -Wextra -Wshadow -Wno-missing-field-initializers -Wno-unused-parameter"
    if [ "$werror" = yes ]; then cflags="$cflags -Werror"; fi
    cflags="$cflags $own_cflags"
    ldflags="-pie -Wl,-z,relro,-z,now,-z,noexecstack -Wl,--as-needed $ldflags"
    compact=-Wl,-z,pack-relative-relocs
    if links "" -Wl,--fatal-warnings $compact; then ldflags="$compact $ldflags"; fi
}
