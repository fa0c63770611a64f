/* Running a network from left to right. A column is computed when the next layer asks for it, and
 * soon overwritten, so no layer is ever whole in memory.
 *
 * A cell, which is the channels of one place, is kept in 8 bits with a range of its own. So no
 * example images were needed to choose ranges, and no image can exceed them.
 */

typedef struct {
    unsigned char *pixels;
    int rows, columns;
} Image;

typedef struct {
    float low, step;
} Range;

static Range ranges[CELLS];
static unsigned char values[VALUES];
static short patch[LONGEST_PATCH]; /* all that a kernel covers, on one scale */
static float sums[MOST_OUTPUTS];
static int columns_done[sizeof layers / sizeof *layers];

static struct {
    const Image *image;
    int zero, padding; /* in the patch's units */
    float unit;
} input;

#define PIXEL_LEVELS (PATCH_LEVELS / 255)

/* Starts the network whose first layer this is. False for an image of one flat grey. */
static int begin(const Layer *first, const Image *image, int standardizes)
{
    const int count = image->rows * image->columns;
    int total = 0, differs = 0, i;
    float mean, squares = 0;
    for (i = 0; i < count; i++) {
        total += image->pixels[i];
        differs |= image->pixels[i] ^ image->pixels[0];
    }
    mean = (float)total / (float)count;
    for (i = 0; i < count; i++)
        squares += (image->pixels[i] - mean) * (image->pixels[i] - mean);
    input.image = image;
    input.padding = nearest(mean * PIXEL_LEVELS);
    if (standardizes) {
        const float deviation = square_root(squares / (float)(first->rows * first->columns));
        input.zero = input.padding;
        input.unit = 1 / (PIXEL_LEVELS * (deviation + 255 * NOISE_FLOOR));
    } else {
        input.zero = nearest(127.5f * PIXEL_LEVELS);
        input.unit = 1 / (127.5f * PIXEL_LEVELS);
    }
    for (i = 0; i < (int)(sizeof layers / sizeof *layers); i++)
        columns_done[i] = 0;
    return differs;
}

/* Among the layer's own cells, or -1 beyond its edges. */
static int cell_at(const Layer *layer, int row, int column)
{
    if (row < 0 || row >= layer->rows || column < 0 || column >= layer->columns)
        return -1;
    return column % layer->kept * layer->rows + row;
}

static Range *range_of(const Layer *layer, int cell) { return &ranges[layer->first_cell + cell]; }

static unsigned char *values_of(const Layer *layer, int cell)
{
    return &values[layer->first_value + cell * layer->channels];
}

/* Keeps `sums` as a cell. */
static void store(const Layer *layer, int row, int column)
{
    const int cell = cell_at(layer, row, column);
    unsigned char *kept = values_of(layer, cell);
    const int channels = layer->channels;
    float low = sums[0], high = sums[0], gain;
    int i;
    for (i = 1; i < channels; i++) {
        low = lesser(low, sums[i]);
        high = greater(high, sums[i]);
    }
    gain = 255 / greater(high - low, 1e-20f);
    for (i = 0; i < channels; i++)
        kept[i] = (unsigned char)(int)((sums[i] - low) * gain + 0.5f);
    range_of(layer, cell)->low = low;
    range_of(layer, cell)->step = 1 / gain;
}

static float gather_pixels(const Layer *layer, int top, int left)
{
    const Image *image = input.image;
    short *next = patch;
    int y, x;
    for (y = top; y < top + layer->kernel_rows; y++)
        for (x = left; x < left + layer->kernel_columns; x++) {
            int level = input.zero;
            if (y >= 0 && y < image->rows && x >= 0 && x < layer[-1].columns)
                level = x < image->columns ? image->pixels[y * image->columns + x] * PIXEL_LEVELS
                                           : input.padding;
            *next++ = (short)(level - input.zero);
        }
    return input.unit;
}

static int cell_under(const Layer *layer, int top, int left, int tap)
{
    return cell_at(layer - 1, top + tap / layer->kernel_columns * layer->dilation,
                   left + tap % layer->kernel_columns * layer->dilation);
}

/* Fills the patch for one place of the layer, and returns the patch's unit. */
static float gather(const Layer *layer, int row, int column)
{
    const Layer *from = layer - 1;
    const int top = row * layer->stride_down - layer->pad_top;
    const int left = column * layer->stride_across - layer->pad_left;
    const int taps = layer->kernel_rows * layer->kernel_columns, channels = from->channels;
    float largest = 1e-20f, gain;
    int tap, cell, i;
    if (from->kind == IMAGE)
        return gather_pixels(layer, top, left);
    for (tap = 0; tap < taps; tap++)
        if ((cell = cell_under(layer, top, left, tap)) >= 0) {
            const Range *range = range_of(from, cell);
            largest = greater(largest, greater(-range->low, range->low + 255 * range->step));
        }
    gain = 256.0f * PATCH_LEVELS / largest; /* with 8 more bits, until the end */
    for (tap = 0; tap < taps; tap++) {
        short *next = patch + tap * channels;
        const unsigned char *kept = values;
        int low = 0, step = 0;
        if ((cell = cell_under(layer, top, left, tap)) >= 0) {
            kept = values_of(from, cell);
            low = (int)(range_of(from, cell)->low * gain);
            step = (int)(range_of(from, cell)->step * gain + 0.5f);
        }
        for (i = 0; i < channels; i++)
            next[i] = (short)((low + kept[i] * step) / 256);
    }
    return largest / PATCH_LEVELS;
}

#if defined(__GNUC__) && defined(__ARM_FEATURE_SIMD32) && defined(__ARMEL__) && \
    defined(__ARM_FEATURE_UNALIGNED)
/* Cortex-M4, M7 and M33 multiply two pairs at once: a word's even bytes, and then its odd ones. */
typedef struct __attribute__((packed, may_alias)) {
    int bits;
} Word;

static void arrange_patch(int count)
{
    int i;
    for (i = 0; i < count; i += 4) {
        const short second = patch[i + 1];
        patch[i + 1] = patch[i + 2];
        patch[i + 2] = second;
    }
}

INLINE int add_four(int sum, int four, const Word *pairs)
{
    int even, odd;
    __asm__("sxtb16 %0, %1" : "=r"(even) : "r"(four));
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(odd) : "r"(four));
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(even), "r"(pairs[0].bits));
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(odd), "r"(pairs[1].bits));
    return sum;
}

static int dot(const signed char *weights, int count)
{
    const Word *fours = (const Word *)weights, *pairs = (const Word *)patch;
    const Word *end = fours + count / 4;
    int sum = 0;
    do {
        sum = add_four(add_four(sum, fours[0].bits, pairs), fours[1].bits, pairs + 2);
        pairs += 4;
    } while ((fours += 2) != end);
    return sum;
}
#else
static void arrange_patch(int count) { (void)count; }

static int dot(const signed char *w, int count)
{
    const short *x = patch, *end = patch + count;
    int sum = 0;
    for (; x != end; x += 8, w += 8)
        sum += w[0] * x[0] + w[1] * x[1] + w[2] * x[2] + w[3] * x[3] + w[4] * x[4] + w[5] * x[5] +
               w[6] * x[6] + w[7] * x[7];
    return sum;
}
#endif

/* Where a matrix is padded its weights are 0, so the patch may hold anything there. */
static void multiply(const Matrix *matrix, float unit, float *outputs)
{
    int i;
    arrange_patch(matrix->inputs);
    unit *= matrix->scale_unit;
    for (i = 0; i < matrix->outputs; i++) {
        const int sum = dot(matrix->weights + i * matrix->inputs, matrix->inputs);
        outputs[i] = (float)sum * matrix->scales[i] * unit + matrix->biases[i] * matrix->bias_unit;
    }
}

/* Into `sums`. */
static void convolve(const Layer *layer, int row, int column)
{
    int i;
    multiply(layer->matrices, gather(layer, row, column), sums);
    if (layer->kind != LINEAR)
        for (i = 0; i < layer->channels; i++)
            sums[i] = greater(sums[i], 0);
    if (layer->kind == RESIDUAL) {
        const int cell = cell_at(layer - 1, row, column);
        const Range *range = range_of(layer - 1, cell);
        const unsigned char *kept = values_of(layer - 1, cell);
        for (i = 0; i < layer->channels; i++)
            sums[i] += range->low + range->step * kept[i];
    }
}

#if HAS_LSTM
/* The whole of one direction: row 0 runs to the right, and row 1 to the left. */
static void recur(const Layer *layer, int row)
{
    static float memory[MOST_OUTPUTS / 4], gates[MOST_OUTPUTS];
    const int units = layer->channels;
    int step, i;
    for (i = 0; i < units; i++)
        memory[i] = sums[i] = 0;
    for (step = 0; step < layer->columns; step++) {
        const int column = row ? layer->columns - 1 - step : step;
        for (i = 0; i < units; i++)
            patch[i] = (short)(sums[i] * PATCH_LEVELS);
        multiply(layer->matrices + 2 * row + 1, 1.0f / PATCH_LEVELS, gates);
        multiply(layer->matrices + 2 * row, gather(layer, 0, column), sums);
        for (i = 0; i < 4 * units; i++)
            gates[i] += sums[i];
        for (i = 0; i < units; i++) {
            const float fresh = sigmoid(gates[i]) * hyperbolic_tangent(gates[2 * units + i]);
            memory[i] = fresh + sigmoid(gates[units + i]) * memory[i];
            sums[i] = sigmoid(gates[3 * units + i]) * hyperbolic_tangent(memory[i]);
        }
        store(layer, row, column);
    }
}
#endif

static void advance(const Layer *layer)
{
    int *done = &columns_done[layer - layers], row;
#if HAS_LSTM
    if (layer->kind == LSTM) {
        for (row = 0; row < layer->rows; row++)
            recur(layer, row);
        *done = layer->columns;
        return;
    }
#endif
    for (row = 0; row < layer->rows; row++) {
        convolve(layer, row, *done);
        store(layer, row, *done);
    }
    ++*done;
}

static int must_wait(const Layer *layer, int column)
{
    const int done = columns_done[layer - 1 - layers];
    const int last = column * layer->stride_across - layer->pad_left +
                     (layer->kernel_columns - 1) * layer->dilation;
    if (layer[-1].kind == IMAGE || done == layer[-1].columns)
        return 0;
    return layer->kind == LSTM || done <= last;
}

/* The channels of one place in a network's last layer. Columns must be asked for from the left. */
static float *output_at(const Layer *last, int row, int column)
{
    while (must_wait(last, column)) {
        const Layer *layer = last - 1;
        while (must_wait(layer, columns_done[layer - layers]))
            layer--;
        advance(layer);
    }
    convolve(last, row, column);
    return sums;
}
