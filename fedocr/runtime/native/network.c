/* An int8 network of convolutions and sums, rounding as LiteRT does. layers.py lays it out, and
 * answers for every address. Activations are unsigned: LiteRT's values plus 128. */

#include "network.h"

#include <math.h>
#include <string.h>

#define BLOCK 16 /* output channels at a time */
#define UNIT (float)(1.0 / 255)
#define MAX_COLUMNS 64 /* at a time, so that their sums stay in the first cache */

static inline __m256i tap(const uint8_t *at) {
    float bytes; /* A float's broadcast is a plain load, where an integer's also shuffles. */
    memcpy(&bytes, at, 4);
    return _mm256_castps_si256(_mm256_set1_ps(bytes));
}

/* Sixteen products for each of eight channels. They are first added in 16 bits, twice as many to an
 * instruction as in 32, which only narrow weights allow. */
static inline __m256i products(const __m256i x[4], const __m256i w[4]) {
    __m256i left =
        _mm256_add_epi16(_mm256_maddubs_epi16(x[0], w[0]), _mm256_maddubs_epi16(x[1], w[1]));
    __m256i right =
        _mm256_add_epi16(_mm256_maddubs_epi16(x[2], w[2]), _mm256_maddubs_epi16(x[3], w[3]));
    return _mm256_madd_epi16(_mm256_add_epi16(left, right), _mm256_set1_epi16(1));
}

static inline void add_group(const uint8_t *in, long stride, const int32_t *taps,
                             const int8_t *weights, const __m256i *before, long step, __m256i *sums,
                             int count) {
    __m256i low[4], high[4];
    for (int i = 0; i < 4; i++) {
        low[i] = load(weights + 64 * i);
        high[i] = load(weights + 64 * i + 32);
    }
    long a = taps[0], b = taps[1], c = taps[2], d = taps[3];
    for (__m256i *end = sums + 2 * count; sums < end; sums += 2, before += step, in += stride) {
        __m256i x[4] = {tap(in + a), tap(in + b), tap(in + c), tap(in + d)};
        __m256i first = _mm256_add_epi32(products(x, low), load(before));
        sums[1] = _mm256_add_epi32(products(x, high), load(before + 1));
        sums[0] = first;
    }
}

static inline __m256i rescaled(__m256i sum, __m256 scale) {
    return _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_cvtepi32_ps(sum), scale));
}

static void convolve(const Layer layer, uint8_t *memory) {
    __m256i sums[2 * MAX_COLUMNS];
    for (int channel = 0; channel < layer.out.column; channel += BLOCK) {
        const int8_t *weights = layer.weights + (long)channel * layer.groups * 16;
        const __m256i bias[2] = {load(layer.bias + channel), load(layer.bias + channel + 8)};
        __m256 low = _mm256_loadu_ps(layer.scale + channel),
               high = _mm256_loadu_ps(layer.scale + channel + 8);
        for (int y = 0; y < layer.rows; y++) {
            for (int x = 0; x < layer.columns; x += MAX_COLUMNS) {
                int count = MIN(layer.columns - x, MAX_COLUMNS);
                const uint8_t *in =
                    memory + layer.in.start + y * layer.in.row + x * layer.in.column;
                uint8_t *out =
                    memory + layer.out.start + y * layer.out.row + x * layer.out.column + channel;
                int group = layer.spans[2 * y], end = layer.spans[2 * y + 1];
                add_group(in, layer.in.column, layer.taps + 4 * group, weights + 256 * group, bias,
                          0, sums, count);
                while (++group < end)
                    add_group(in, layer.in.column, layer.taps + 4 * group, weights + 256 * group,
                              sums, 2, sums, count);
                for (int i = 0; i < count; i++, out += layer.out.column)
                    store_bytes(rescaled(sums[2 * i], low), rescaled(sums[2 * i + 1], high),
                                layer.zero, out);
            }
        }
    }
}

static inline __m256i weighed(const uint8_t *at, int32_t factor) {
    __m256i values = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)at));
    return _mm256_mullo_epi32(values, _mm256_set1_epi32(factor));
}

static inline __m256i sum(const Layer *layer, const uint8_t *in, const uint8_t *other) {
    __m256i both =
        _mm256_add_epi32(weighed(in, layer->factor), weighed(other, layer->other_factor));
    both = _mm256_add_epi32(both, _mm256_set1_epi32(layer->offset));
    return _mm256_srav_epi32(both, _mm256_set1_epi32(layer->shift));
}

static void add(const Layer layer, uint8_t *memory) {
    for (int y = 0; y < layer.rows; y++) {
        const uint8_t *in = memory + layer.in.start + y * layer.in.row;
        const uint8_t *other = memory + layer.other.start + y * layer.other.row;
        uint8_t *out = memory + layer.out.start + y * layer.out.row;
        for (int i = 0; i < layer.columns * layer.out.column; i += BLOCK)
            store_bytes(sum(&layer, in + i, other + i), sum(&layer, in + i + 8, other + i + 8),
                        layer.zero, out + i);
    }
}

static inline uint8_t level(float pixel, float centre, float gain, float scale, float zero) {
    int value = rintf((pixel - centre) * gain / scale + zero);
    return MIN(MAX(value + 128, 0), 255);
}

/* As to_pixels and to_input of core/preprocess.py, and then to int8. */
static void take_line(const Network *net, const uint8_t *line, int columns) {
    uint64_t total = 0, squares = 0;
    long count = (long)net->height * columns;
    for (long start = 0; start < count; start += 4096) {
        uint32_t some = 0, some_squares = 0;
        for (long i = start, end = MIN(count, start + 4096); i < end; i++) {
            some += line[i];
            some_squares += line[i] * line[i];
        }
        total += some, squares += some_squares;
    }
    double mean = (double)total / count, spread = fmax(squares - total * mean, 0);
    double deviation = sqrt(spread / net->height / net->width) * UNIT;
    float centre = net->standardize ? mean * UNIT : 0.5;
    float gain = net->standardize ? 1 / (deviation + net->noise_floor) : 2;
    float scale = net->scale, zero = net->zero;
    uint8_t padding = level(mean * UNIT, centre, gain, scale, zero);
    for (int y = 0; y < net->height; y++, line += columns) {
        uint8_t *restrict out = net->memory + net->in.start + y * net->in.row;
        for (int x = 0; x < columns; x++) out[x] = level(line[x] * UNIT, centre, gain, scale, zero);
        memset(out + columns, padding, net->width - columns);
    }
}

/* In steps of 1/256, as the graph's int8 output has them, and then as PlainReader rescales them. */
static void softmax(const Network *net) {
    int classes = net->classes;
    for (int step = 0; step < net->steps; step++) {
        const uint8_t *logits = net->memory + net->out.start + step * net->out.column;
        float *row = net->probabilities + step * classes, total = 0;
        uint8_t greatest = 0;
        for (int i = 0; i < classes; i++) greatest = MAX(logits[i], greatest);
        for (int i = 0; i < classes; i++) total += row[i] = net->exponentials[greatest - logits[i]];
        float share = 256 / total;
        int all = 0;
        for (int i = 0; i < classes; i++) {
            int parts = row[i] * share + 0.5f;
            row[i] = parts = MIN(parts, 255);
            all += parts;
        }
        for (int i = 0; i < classes; i++) row[i] /= MAX(all, 255);
    }
}

/* `line` is [height, columns], with at most the network's width. */
void run_network(const Network *net, const uint8_t *line, int columns) {
    take_line(net, line, columns);
    for (const Layer *layer = net->layers; layer < net->layers + net->count; layer++)
        (layer->groups ? convolve : add)(*layer, net->memory);
    softmax(net);
}
