/* From the columns of a GeoTRNet to a text: each character is a weighted sum of their scores. */

static float column_scores[COLUMNS][CLASSES + HAS_COUNTED_POSITIONS];

#if HAS_COUNTED_POSITIONS
static float positions[STEPS * COLUMNS];

/* In place: each column's share of the ways, given its odds of holding a character. */
static void to_shares(float *ways)
{
    float total = 1e-15f;
    int x;
    for (x = 0; x < COLUMNS; x++)
        total += ways[x] *= column_scores[x][CLASSES];
    for (x = 0; x < COLUMNS; x++)
        ways[x] /= total;
}

/* The ways to place the next character, on the right if `side` is 1, or on the left if it is -1. */
static void step_aside(const float *ways, float *next, int side)
{
    static float shares[COLUMNS];
    int x, from;
    for (x = 0; x < COLUMNS; x++)
        shares[x] = ways[x];
    to_shares(shares);
    for (x = 0; x < COLUMNS; x++)
        for (next[x] = 0, from = x - side; from >= 0 && from < COLUMNS; from -= side)
            next[x] += shares[from] * pitch_odds[(x - from) * side];
}

static void count_positions(void)
{
    static float after[COLUMNS];
    int slot, x;
    for (x = 0; x < COLUMNS; x++) {
        float *odds = &column_scores[x][CLASSES];
        *odds = exponential(MAX_LOG_ODDS * hyperbolic_tangent(*odds / MAX_LOG_ODDS));
        positions[x] = after[COLUMNS - 1 - x] = edge_odds[x];
    }
    for (slot = 1; slot < STEPS; slot++)
        step_aside(positions + (slot - 1) * COLUMNS, positions + slot * COLUMNS, 1);
    for (slot = STEPS - 1; slot >= 0; slot--) {
        for (x = 0; x < COLUMNS; x++)
            positions[slot * COLUMNS + x] *= after[x];
        to_shares(positions + slot * COLUMNS);
        step_aside(after, after, -1);
    }
}
#endif

static void decode(Reading *reading)
{
    int slot, best, x, i;
    for (x = 0; x < COLUMNS; x++) {
        const float *scores = output_at(&layers[RECOGNIZER_END], 0, x);
        for (i = 0; i < CLASSES + HAS_COUNTED_POSITIONS; i++)
            column_scores[x][i] = scores[i];
    }
#if HAS_COUNTED_POSITIONS
    count_positions();
#endif
    for (slot = 0; slot < STEPS; slot++) {
        for (i = 0; i < CLASSES; i++)
            for (sums[i] = 0, x = 0; x < COLUMNS; x++)
                sums[i] += positions[slot * COLUMNS + x] * column_scores[x][i];
        if ((best = softmax(sums)) != 0)
            reading->classes[reading->length++] = (unsigned short)best;
        reading->confidence *= sums[best];
    }
}
