/* Whether a BGR line has ink that shows only in colour: `_paper` and `_need` of core/colour.py.
 * Few lines have, and those are left to it. The constants come from there, as compiler flags. */

#include <stdlib.h>
#include <string.h>

#include "network.h"

#define MAX_SAMPLES 1024 /* columns of either grid. A longer line is left to Python. */
#define LANES 32
#define ROOM (MAX_SAMPLES + 2 * LANES)

typedef uint8_t Bytes __attribute__((vector_size(LANES), aligned(1), may_alias));
typedef uint8_t Colours[3][ROOM]; /* Y, Cr and Cb */

/* INTER_NEAREST_EXACT. */
static inline int nearest(int index, long from, long to) {
    return (index + 0.5) * ((double)from / to);
}

static inline int whole(int count) { return (count + 15) & ~15; }

/* Four bytes are read for a pixel, so the last of a row is read from one byte earlier. */
typedef struct {
    int32_t count, offsets[ROOM], shifts[ROOM];
} Picks;

static inline void aim(Picks *picks, int x, int column, int columns) {
    int is_last = column == columns - 1;
    picks->offsets[x] = 3 * column - is_last, picks->shifts[x] = 8 * is_last;
}

static inline __m256i scaled(__m256i pairs, int first, int second) {
    return _mm256_madd_epi16(pairs, _mm256_set1_epi32(second << 16 | first));
}

static inline __m256i rounded(__m256i value) {
    return _mm256_srai_epi32(_mm256_add_epi32(value, _mm256_set1_epi32(1 << 13)), 14);
}

/* COLOR_BGR2YCrCb. */
static void pick(const uint8_t *row, const Picks *picks, Colours out) {
    uint32_t pixels[ROOM];
    int count = picks->count;
#pragma GCC unroll 8
    for (int x = 0; x < count; x++) memcpy(pixels + x, row + picks->offsets[x], 4);
    for (int x = 0; x < count; x += 16) {
        __m256i luma[2], cr[2], cb[2];
        for (int half = 0, at = x; half < 2; half++, at += 8) {
            __m256i bytes = _mm256_srlv_epi32(load(pixels + at), load(picks->shifts + at));
            __m256i blue_red = _mm256_and_si256(bytes, _mm256_set1_epi16(255));
            __m256i green = scaled(_mm256_srli_epi16(bytes, 8), 9617, 0);
            luma[half] = rounded(_mm256_add_epi32(scaled(blue_red, 1868, 4899), green));
            __m256i twice = _mm256_or_si256(luma[half], _mm256_slli_epi32(luma[half], 16));
            __m256i differences = _mm256_sub_epi16(blue_red, twice);
            cr[half] = rounded(scaled(differences, 0, 11682));
            cb[half] = rounded(scaled(differences, 9241, 0));
        }
        store_bytes(luma[0], luma[1], 0, out[0] + x);
        store_bytes(cr[0], cr[1], 128, out[1] + x);
        store_bytes(cb[0], cb[1], 128, out[2] + x);
    }
}

/* The median of each square along the line, found one bit at a time for many squares at once. */
static void find_paper(const uint8_t *pixels, long rows, long columns, long stride, int places,
                       Colours paper) {
    Colours picked[PAPER_ROWS];
    Picks picks;
    picks.count = whole(places + PAPER_ROWS - 1);
    for (int x = 0; x < picks.count; x++) {
        int place = x - PAPER_ROWS / 2,
            mirrored = place < 0 ? -1 - place : MIN(place, 2 * places - 1 - place);
        aim(&picks, x, nearest(MAX(mirrored, 0), columns, places), columns);
    }
    for (int y = 0; y < PAPER_ROWS; y++)
        pick(pixels + nearest(y, rows, PAPER_ROWS) * stride, &picks, picked[y]);
    for (int channel = 0; channel < 3; channel++) {
        for (int x = 0; x < places; x += LANES) {
            Bytes median = {0};
            for (int bit = 128; bit; bit /= 2) {
                Bytes tried = median | (uint8_t)bit, above = {0};
                for (int y = 0; y < PAPER_ROWS; y++)
                    for (int i = 0; i < PAPER_ROWS; i++)
                        above -= (Bytes)(*(Bytes *)&picked[y][channel][x + i] >= tried);
                median |= (Bytes)(above > PAPER_ROWS * PAPER_ROWS / 2) & (uint8_t)bit;
            }
            *(Bytes *)&paper[channel][x] = median;
        }
    }
}

/* The value at `rank`, if they were sorted. */
static int ranked(const uint8_t *values, int count, int rank) {
    int counts[256] = {0}, value = 0;
    for (int x = 0; x < count; x++) counts[values[x]]++;
    while ((rank -= counts[value]) >= 0) value++;
    return value;
}

int may_need_colour(const uint8_t *pixels, long rows, long columns, long stride) {
    int step = MAX(rows / SAMPLED_ROWS, 1), count = (columns + step - 1) / step,
        wide = whole(count);
    int reach = MAX((rows + step - 1) / step / 5, 1);
    int places = MAX(__builtin_rint((double)(PAPER_ROWS * columns) / rows), PAPER_ROWS);
    if (MAX(count, places) > MAX_SAMPLES || count <= reach) return 1;
    Colours paper, under, ink;
    find_paper(pixels, rows, columns, stride, places, paper);
    Picks picks;
    picks.count = wide;
    float sums[3]
              [ROOM]; /* of the weights, and of the weighted differences in brightness and colour */
    uint8_t brightest[ROOM];
    for (int x = 0; x < wide; x++) {
        int column = MIN(x, count - 1) * step, place = nearest(column, places, columns);
        for (int channel = 0; channel < 3; channel++)
            under[channel][x] = paper[channel][place], sums[channel][x] = 0;
        aim(&picks, x, column, columns);
        brightest[x] = 0;
    }
    for (long y = 0; y < rows; y += step) {
        pick(pixels + y * stride, &picks, ink);
        for (int x = 0; x < wide; x++) {
            uint8_t bright = abs(ink[0][x] - under[0][x]);
            float colour = abs(ink[1][x] - under[1][x]) + abs(ink[2][x] - under[2][x]),
                  weight = colour * colour;
            sums[0][x] += weight, sums[1][x] += weight * bright, sums[2][x] += weight * colour;
            brightest[x] = MAX(brightest[x], bright);
        }
    }
    float other_ink = ranked(brightest, count, count * 4 / 5);
    for (int x = 0; x < count; x++) {
        float total = 2 * reach + 1, shown = 0, coloured = 0;
        for (int near = x - reach; near <= x + reach; near++) {
            int at = MIN(abs(near), 2 * count - 2 - near);
            total += sums[0][at], shown += sums[1][at], coloured += sums[2][at];
        }
        float wanted = MAX(SHOWN_OF_COLOUR * coloured, SHOWN_OF_OTHER_INK * other_ink * total);
        if (coloured > 0.999 * FAINT / COLOUR_GAIN * total && shown < wanted + total) return 1;
    }
    return 0;
}
