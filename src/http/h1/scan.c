/* Finding the end of an HTTP/1 line, with SIMD where there is some. */
#include "http/h1/scan.h"

size_t h1_scan_portably(struct str data)
{
    size_t at = 0;

    while (at < data.len && data.ptr[at] != '\r' && data.ptr[at] != '\n' && data.ptr[at] != '\0')
        at++;
    return at;
}

size_t (*h1_scan)(struct str data) = h1_scan_portably;

#ifdef __x86_64__

#include <immintrin.h>

static size_t scan_sse2(struct str data)
{
    size_t at = 0;

    for (; at + 16 <= data.len; at += 16) {
        __m128i bytes = _mm_loadu_si128((const __m128i_u *)(data.ptr + at));
        unsigned found = (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8('\r')) |
                                                     _mm_cmpeq_epi8(bytes, _mm_set1_epi8('\n')) |
                                                     _mm_cmpeq_epi8(bytes, _mm_setzero_si128()));
        if (found)
            return at + (size_t)__builtin_ctz(found);
    }
    return at + h1_scan_portably(str_drop(data, at));
}

__attribute__((target("avx2"))) static size_t scan_avx2(struct str data)
{
    size_t at = 0;

    for (; at + 32 <= data.len; at += 32) {
        __m256i bytes = _mm256_loadu_si256((const __m256i_u *)(data.ptr + at));
        unsigned found = (unsigned)_mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_set1_epi8('\r')) |
                                                        _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8('\n')) |
                                                        _mm256_cmpeq_epi8(bytes, _mm256_setzero_si256()));
        if (found)
            return at + (size_t)__builtin_ctz(found);
    }
    _mm256_zeroupper();
    return at + scan_sse2(str_drop(data, at));
}

__attribute__((constructor)) static void choose_scanner(void)
{
    __builtin_cpu_init();
    h1_scan = __builtin_cpu_supports("avx2") ? scan_avx2 : scan_sse2;
}

#endif
