/* layers.py and network.py repeat these structures. */

#pragma once

#include <immintrin.h>
#include <stddef.h>
#include <stdint.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef struct {
    int32_t start, row, column; /* bytes into the memory, and from one to the next */
} Place;

typedef struct {
    Place in, other, out;
    int32_t rows, columns, zero;
    /* A convolution. A group is four taps, and a tap four bytes that lie side by side. */
    int32_t groups;
    const int32_t *taps;   /* [groups, 4]: offsets from a window's corner */
    const int32_t *spans;  /* [rows, 2]: the groups that see more than padding */
    const int8_t *weights; /* [blocks, groups, 4, 16, 4] */
    const int32_t *bias;
    const float *scale;
    /* A sum, if there are no groups. */
    int32_t factor, other_factor, offset, shift;
} Layer;

typedef struct {
    uint8_t *memory;
    const Layer *layers;
    const float *exponentials; /* [256]: by a logit's distance from the greatest */
    float *probabilities;      /* [steps, classes] */
    int32_t *path;             /* [steps]: room for the likeliest classes */
    const wchar_t *characters; /* [classes] */
    wchar_t *texts;            /* [MOST_PICTURES, steps + 1] */
    uint8_t *lines;            /* [MOST_PICTURES, height * width] */
    int32_t *widths;           /* [MOST_PICTURES]: of those lines */
    void *array_type;          /* NumPy's */
    Place in, out;
    int32_t count, height, width, steps, classes, standardize, stretch, heeds_colour;
    float scale, zero;
    double noise_floor, widen;
} Network;

/* A picture to read, and the width of its line. */
typedef struct {
    const uint8_t *pixels;
    long rows, columns, stride, channels, width;
} Picture;

int may_need_colour(const uint8_t *pixels, long rows, long columns, long stride);
int scale_picture(Picture picture, int heeds_colour, uint8_t *line, int height);
void run_network(const Network *net, const uint8_t *line, int columns);
double read_ctc(const Network *net, const uint8_t *line, int columns, wchar_t *text);

static inline __m256i load(const void *at) { return _mm256_loadu_si256(at); }

/* Sixteen 32-bit values plus `zero`, as bytes that saturate. */
static inline void store_bytes(__m256i first, __m256i second, int zero, uint8_t *out) {
    __m256i both = _mm256_adds_epi16(_mm256_packs_epi32(first, second), _mm256_set1_epi16(zero));
    __m128i low = _mm256_castsi256_si128(both), high = _mm256_extracti128_si256(both, 1);
    _mm_storeu_si128((__m128i *)out, _mm_shuffle_epi32(_mm_packus_epi16(low, high), 0xD8));
}
