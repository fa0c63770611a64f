/* From a picture to a scaled grey line, as core/colour.py and core/preprocess.py make it with
 * OpenCV, whose rounding this repeats. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "network.h"

#define SLACK 64 /* bytes after a buffer, for vectors that reach past its end */

/* As _mm256_loadu2_m128i, which GCC lacks before version 10. */
static inline __m256i load_halves(const uint8_t *first, const uint8_t *second) {
    __m256i low = _mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)first));
    return _mm256_inserti128_si256(low, _mm_loadu_si128((const __m128i *)second), 1);
}

enum { BLUE = 3735, GREEN = 19235, RED = 9798, HALF = 1 << 14 };

/* Of eight BGR pixels. */
static inline __m256i luma(const uint8_t *at) {
    const __m256i blue_green =
        _mm256_setr_epi8(0, -1, 1, -1, 3, -1, 4, -1, 6, -1, 7, -1, 9, -1, 10, -1, 4, -1, 5, -1, 7,
                         -1, 8, -1, 10, -1, 11, -1, 13, -1, 14, -1);
    const __m256i red =
        _mm256_setr_epi8(2, -1, -1, -1, 5, -1, -1, -1, 8, -1, -1, -1, 11, -1, -1, -1, 6, -1, -1, -1,
                         9, -1, -1, -1, 12, -1, -1, -1, 15, -1, -1, -1);
    __m256i bytes = load_halves(at, at + 8);
    __m256i two = _mm256_madd_epi16(_mm256_shuffle_epi8(bytes, blue_green),
                                    _mm256_set1_epi32(GREEN << 16 | BLUE));
    __m256i third = _mm256_madd_epi16(_mm256_shuffle_epi8(bytes, red), _mm256_set1_epi32(RED));
    return _mm256_srli_epi32(
        _mm256_add_epi32(_mm256_add_epi32(two, third), _mm256_set1_epi32(HALF)), 15);
}

/* It has at least 16 columns. */
static void to_luma(Picture picture, uint8_t *out) {
    for (long y = 0; y < picture.rows; y++, out += picture.columns) {
        const uint8_t *row = picture.pixels + y * picture.stride;
        for (long next = 0; next < picture.columns; next += 16) {
            long x = MIN(next, picture.columns - 16);
            store_bytes(luma(row + 3 * x), luma(row + 3 * x + 24), 0, out + x);
        }
    }
}

/* The pixel before the centre of `index`, and the weights of it and the next, in 16 bits each. */
static inline int32_t weights_at(int index, double scale, int size, int is_held, int32_t *first) {
    float place = (index + 0.5) * scale - 0.5, before = floorf(place), part = place - before;
    *first = before;
    if (is_held && (*first < 0 || *first >= size - 1)) part = 0;
    return (int32_t)rintf(part * 2048) << 16 | (int32_t)rintf((1 - part) * 2048);
}

static inline __m256i across(const uint8_t *row, const int32_t *starts, __m256i picks,
                             __m256i weights) {
    __m256i pairs = _mm256_shuffle_epi8(load_halves(row + starts[0], row + starts[4]), picks);
    return _mm256_srli_epi32(_mm256_madd_epi16(pairs, weights), 4);
}

/* INTER_LINEAR, to at least a quarter of the width. Both buffers have slack. */
static void interpolate(const uint8_t *in, int rows, int columns, uint8_t *out, int height,
                        int width) {
    int wide = (width + 15) & ~15;
    int32_t starts[wide], picks[wide], weights[wide];
    double scale = 1 / ((double)width / columns), down = 1 / ((double)height / rows);
    for (int x = 0; x < wide; x++) {
        int32_t first;
        weights[x] = weights_at(x, scale, columns, 1, &first);
        starts[x] = MIN(MAX(first, 0), columns - 1);
    }
    for (int x = 0; x < wide; x++) picks[x] = (starts[x] - starts[x & ~3]) * 0x10001 + 0x80018000;
    for (int y = 0; y < height; y++, out += width) {
        int32_t first, both = weights_at(y, down, rows, 0, &first);
        const uint8_t *upper = in + (long)MIN(MAX(first, 0), rows - 1) * columns;
        const uint8_t *lower = in + (long)MIN(first + 1, rows - 1) * columns;
        for (int x = 0; x < wide; x += 16) {
            __m256i halves[2];
            for (int half = 0, at = x; half < 2; half++, at += 8) {
                __m256i pick = load(picks + at);
                __m256i weight = load(weights + at);
                __m256i sum = _mm256_mulhi_epi16(across(upper, starts + at, pick, weight),
                                                 _mm256_set1_epi32(both & 0xFFFF));
                if (both >> 16)
                    sum = _mm256_add_epi32(
                        sum, _mm256_mulhi_epi16(across(lower, starts + at, pick, weight),
                                                _mm256_set1_epi32(both >> 16)));
                halves[half] = _mm256_srli_epi32(_mm256_add_epi32(sum, _mm256_set1_epi32(2)), 2);
            }
            store_bytes(halves[0], halves[1], 0, out + x);
        }
    }
}

/* A picture of only 0 and 1 is a mask, which core/images.py stretches. */
static int may_be_mask(const uint8_t *grey, long size) {
    for (long i = 0; i < size; i++)
        if (grey[i] > 1) return 0;
    return 1;
}

/* Fills [height, width] of `line`, or gives 0 if the picture is left to OpenCV. */
int scale_picture(Picture picture, int heeds_colour, uint8_t *line, int height) {
    const uint8_t *pixels = picture.pixels;
    long rows = picture.rows, columns = picture.columns, stride = picture.stride;
    int channels = picture.channels, width = picture.width;
    long size = (long)MAX(rows, height) * MAX(columns, width) + SLACK;
    uint8_t *memory = malloc(2 * size), *grey = memory;
    if (!memory) return 0;
    if (channels == 3)
        to_luma(picture, grey);
    else
        for (long y = 0; y < rows; y++) memcpy(grey + y * columns, pixels + y * stride, columns);
    int is_done = !may_be_mask(grey, (long)rows * columns);
    if (is_done && channels == 3 && heeds_colour)
        is_done = !may_need_colour(pixels, rows, columns, stride);
    while (is_done && (rows != height || columns != width)) {
        int to_rows = rows >= 2 * height ? rows / 2 : rows;
        int to_columns = columns >= 2 * width ? columns / 2 : columns;
        if (to_rows == rows && to_columns == columns) to_rows = height, to_columns = width;
        uint8_t *next = grey == memory ? memory + size : memory;
        interpolate(grey, rows, columns, next, to_rows, to_columns);
        grey = next, rows = to_rows, columns = to_columns;
    }
    if (is_done) memcpy(line, grey, (long)height * width);
    free(memory);
    return is_done;
}
