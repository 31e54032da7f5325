/* Arithmetic on eight float32 numbers at once; or on sixteen, in a file that is built for AVX-512. Needs the vector
 * extensions of GCC or Clang.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#include <immintrin.h>
#define LANES 16
#else
#define LANES 8
#endif
#define FOR(index, count) for (int64_t index = 0; index < (count); index++)
#define INLINE static inline __attribute__((always_inline))
typedef float Real __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Mask __attribute__((vector_size(4 * LANES), aligned(4)));

static const Real ZERO = {0};
static const float PI = 3.14159265358979f;

INLINE Real where(Mask m, Real a, Real b) { return (Real)((m & (Mask)a) | (~m & (Mask)b)); }
INLINE Real absolute(Real a) { return (Real)((Mask)a & 0x7fffffff); }

/* A NaN in `a` is kept. Compilers do not find these instructions themselves. */
#ifdef __AVX512F__
INLINE Real larger(Real a, Real b) { return _mm512_max_ps(b, a); }
INLINE Real smaller(Real a, Real b) { return _mm512_min_ps(b, a); }
INLINE Real root(Real a) { return _mm512_sqrt_ps(a); }
#elif defined(__AVX__)
INLINE Real larger(Real a, Real b) { return __builtin_ia32_maxps256(b, a); }
INLINE Real smaller(Real a, Real b) { return __builtin_ia32_minps256(b, a); }
INLINE Real root(Real a) { return __builtin_ia32_sqrtps256(a); }
#else
INLINE Real larger(Real a, Real b) { return where(a < b, b, a); }
INLINE Real smaller(Real a, Real b) { return where(a > b, b, a); }
INLINE Real root(Real a) {
    for (int lane = 0; lane < LANES; lane++) a[lane] = __builtin_sqrtf(a[lane]);
    return a;
}
#endif

INLINE Real clamp(Real a, float low, float high) { return smaller(larger(a, ZERO + low), ZERO + high); }

/* 2^n e^f, with |f| < ln(2)/2. */
INLINE Real exponential(Real a) {
    a = clamp(a, -80, 80);
    Mask n = __builtin_convertvector(a * 1.44269504f + 127.5f, Mask);
    Real whole = __builtin_convertvector(n - 127, Real), f = a - whole * 0.693359375f + whole * 2.12194440e-4f;
    Real high = 1.f / 24 + f * (1.f / 120 + f * (1.f / 720 + f * (1.f / 5040)));
    return (1 + f * (1 + f * (0.5f + f * (1.f / 6 + f * high)))) * (Real)(n << 23);
}

/* n ln 2 + 2 artanh((m − 1)/(m + 1)), with m within a factor √2 of 1. */
INLINE Real logarithm(Real a) {
    Mask n = ((Mask)a - 0x3f3504f3) >> 23;
    Real m = (Real)((Mask)a - (n << 23)), t = (m - 1) / (m + 1), s = t * t;
    Real series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9))));
    return __builtin_convertvector(n, Real) * 0.693147181f + t * series;
}
