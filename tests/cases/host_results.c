// Results that differ between CPUs, and SHA. The loop is long enough to run natively.
//
// QEMU does not keep the x87 flag that says which way a result was rounded. So `fxam` clears it, and no other x87
// instruction rounds.
#include <immintrin.h>
#include <stdio.h>

__attribute__((target("sha"))) static int mix(int word) {
    __m128i state = _mm_set1_epi32(word);
    return _mm_cvtsi128_si32(_mm_sha256rnds2_epu32(state, _mm_sha1msg2_epu32(state, state), state));
}

__attribute__((noipa, section("native"), aligned(4096))) static float approximate(void) {
    float sum = 0;
    for (int i = 1; i < 300000; i++) {
        __m128 value = _mm_set1_ps(i * 0.37f);
        sum += _mm_cvtss_f32(_mm_add_ps(_mm_rsqrt_ps(value), _mm_rcp_ps(value)));
    }
    return sum;
}

int main(int count, char **arguments) {
    long double sine, cosine;
    __asm__("fsincos; fxam" : "=t"(cosine), "=u"(sine) : "0"((long double)count));
    printf("%a %La %La\n", approximate(), sine, cosine);
    if (__builtin_cpu_supports("sha")) printf("%x\n", mix(count));
}
