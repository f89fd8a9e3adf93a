/* Standard normals from random bits (Box and Muller 1958), to the precision of a float. A word's
 * top 40 bits give the radius, 22 more an angle in the first quadrant, and the last two the signs. */
TARGET static void PASTE(normals, ISA)(ptrdiff_t n_words, const uint64_t *RESTRICT words,
                                       float *RESTRICT first, float *RESTRICT second) {
    for (ptrdiff_t k = 0; k < n_words; k++) {
        uint32_t high = (uint32_t)(words[k] >> 32), low = (uint32_t)words[k], bits;
        float u = (int32_t)(high >> 8) * 0x1p-24f, m;
        u += ((int32_t)((high & 255) << 8 | low >> 24) + 0.5f) * 0x1p-40f;
        /* u = m 2^exponent with m near 1, and log m = 2 atanh(t). */
        memcpy(&bits, &u, 4);
        int32_t exponent = (int32_t)((bits + 0x004afb0d) >> 23) - 127;
        bits -= (uint32_t)exponent << 23;
        memcpy(&m, &bits, 4);
        float t = (m - 1) / (m + 1), t2 = t * t;
        float log_m = 2 * t * (1 + t2 * (1 / 3.f + t2 * (1 / 5.f + t2 * (1 / 7.f + t2 * (1 / 9.f)))));
        float scale = sqrtf(fabsf(exponent * 0.69314718f + log_m)); /* the radius over root 2 */
        float a = ((int32_t)(low >> 2 & 0x3fffff) - 2097151.5f) * (1.57079633f * 0x1p-22f), a2 = a * a;
        float sine = a * (1 - a2 * (1 / 6.f - a2 * (1 / 120.f - a2 * (1 / 5040.f - a2 * (1 / 362880.f)))));
        float cosine = 1 - a2 * (0.5f - a2 * (1 / 24.f - a2 * (1 / 720.f - a2 * (1 / 40320.f))));
        first[k] = scale * (cosine - sine) * (1 - (int32_t)(low & 2));
        second[k] = scale * (cosine + sine) * (1 - (int32_t)(low << 1 & 2));
    }
}
