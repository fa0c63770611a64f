/* Cutting the empty margins off a line. Its ink is found in a probe of at most 64 rows, so a column
 * of that is one word, whose bit 0 is the top.
 */

typedef unsigned long long Column;

static Column ink[PROBE_WIDTH];

static struct {
    int rows, columns;
    Column all;
} probe;

/* How much of a pixel lies between two places. */
static float covered(int pixel, float from, float to)
{
    return greater(lesser((float)(pixel + 1), to) - greater((float)pixel, from), 0);
}

static int probe_pixel(const Picture *picture, int row, int column)
{
    const float tall = (float)picture->rows / (float)probe.rows, top = (float)row * tall;
    const float wide = (float)picture->columns / (float)probe.columns, left = (float)column * wide;
    float total = 0;
    int y, x;
    for (y = (int)top; y < picture->rows && (float)y < top + tall; y++) {
        float line = 0;
        for (x = (int)left; x < picture->columns && (float)x < left + wide; x++)
            line += covered(x, left, left + wide) * (float)pixel_of(picture, y, x);
        total += covered(y, top, top + tall) * line;
    }
    return clamped(nearest(total / (tall * wide)), 0, 255);
}

/* False where there is too little contrast. The paper is the median. */
static int find_ink(const Picture *picture)
{
    static unsigned short counts[256];
    int darkest = 255, lightest = 0, total = 0, seen = 0, lower = -1, paper, contrast, y, x;
    for (x = 0; x < 256; x++)
        counts[x] = 0;
    for (y = 0; y < probe.rows; y++)
        for (x = 0; x < probe.columns; x++) {
            const int grey = probe_pixel(picture, y, x);
            darkest = grey < darkest ? grey : darkest;
            lightest = grey > lightest ? grey : lightest;
            if (y % 2 == 0 && x % 2 == 0) {
                counts[grey]++;
                total++;
            }
        }
    for (x = 0; 2 * seen <= total; x++)
        if (2 * (seen += counts[x]) >= total && lower < 0)
            lower = x;
    paper = (lower + x - 1) / 2;
    contrast = paper - darkest > lightest - paper ? paper - darkest : lightest - paper;
    if (contrast < LEAST_CONTRAST)
        return 0;
    for (x = 0; x < probe.columns; x++)
        for (ink[x] = 0, y = probe.rows - 1; y >= 0; y--) {
            const int distance = probe_pixel(picture, y, x) - paper;
            const float size = (float)(distance < 0 ? -distance : distance);
            ink[x] = ink[x] << 1 | (size > INK_SHARE * (float)contrast);
        }
    return 1;
}

static Column dilated(Column column, int height)
{
    Column result = 0;
    int shift;
    for (shift = -(height / 2); shift < height - height / 2; shift++)
        result |= shift < 0 ? column << -shift : column >> shift;
    return result & probe.all;
}

static Column eroded(Column column, int height)
{
    return ~dilated(~column & probe.all, height) & probe.all;
}

/* A form's rules are as long as the line is high, and thinner than bold letters that touch. */
static void erase_rules(void)
{
    static Column starts[PROBE_HEIGHT + 1]; /* where a rule begins, in the latest columns */
    const int length = probe.rows | 1, bold = probe.rows / 8 + 3;
    Column thin[5];
    int x, i;
    for (i = 0; i < length; i++)
        starts[i] = thin[i % 5] = 0;
    for (x = 0; x < probe.columns + 2; x++) {
        Column start = x + length <= probe.columns ? probe.all : 0, rules = 0, near = 0;
        for (i = 0; start && i < length; i++)
            start &= dilated(ink[x + i], 3);
        starts[x % length] = start;
        for (i = 0; i < length; i++)
            rules |= starts[i];
        thin[x % 5] = rules ^ dilated(eroded(rules, bold), bold);
        for (i = 0; i < 5 && i <= x; i++)
            near |= thin[i];
        if (x >= 2)
            ink[x - 2] &= ~dilated(near, 3);
    }
}

static int is_upright_rule(Column column)
{
    int count = 0;
    for (; column; column &= column - 1)
        count++;
    return 100 * count >= 85 * probe.rows;
}

/* From the first set bit to the last. */
static int extent(Column column, int *first)
{
    int height = 0;
    for (*first = 0; column && !(column & 1); column >>= 1)
        ++*first;
    for (; column; column >>= 1)
        height++;
    return height;
}

/* Unless the other ink is nearly as tall, in which case they are letters. */
static void erase_upright_rules(void)
{
    Column others = 0;
    int x, top;
    for (x = 0; x < probe.columns; x++)
        others |= is_upright_rule(ink[x]) ? 0 : ink[x];
    if (4 * extent(others, &top) < 3 * probe.rows)
        for (x = 0; x < probe.columns; x++)
            ink[x] = is_upright_rule(ink[x]) ? 0 : ink[x];
}

static int mirrored(int place, int size)
{
    while (size > 1 && (place < 0 || place >= size))
        place = place < 0 ? -place : 2 * size - 2 - place;
    return size > 1 ? place : 0;
}

static int is_lone(int row, int column)
{
    int count = 0, y, x;
    for (x = column - 2; x <= column + 2; x++)
        for (y = row - 2; y <= row + 2; y++)
            count += (int)(ink[mirrored(x, probe.columns)] >> mirrored(y, probe.rows) & 1);
    return count <= 3;
}

/* Narrows one axis to the ink and a margin, which are in the probe's pixels. */
static void keep(int *start, int *size, int first, int count, float margin, float scale)
{
    const int from = clamped(nearest(((float)first - margin) / scale), 0, *size - 1);
    *size = clamped(nearest(((float)(first + count) + margin) / scale), from + 1, *size) - from;
    *start += from;
}

static void trim(Picture *picture)
{
    const float rows = (float)picture->rows, columns = (float)picture->columns;
    const float scale = lesser(lesser(PROBE_HEIGHT / rows, PROBE_WIDTH / columns), 1);
    Column inked = 0;
    int left = -1, right = 0, top, height, y, x;
    probe.rows = clamped(nearest(rows * scale), 1, PROBE_HEIGHT);
    probe.columns = clamped(nearest(columns * scale), 1, PROBE_WIDTH);
    probe.all = ~(Column)0 >> (64 - probe.rows);
    if (probe.rows < 6 || !find_ink(picture))
        return;
    erase_rules();
    erase_upright_rules();
    for (x = 0; x < probe.columns; x++)
        for (y = 0; y < probe.rows; y++)
            if (ink[x] >> y & 1 && !is_lone(y, x)) {
                inked |= (Column)1 << y;
                left = left < 0 ? x : left;
                right = x + 1;
            }
    height = extent(inked, &top);
    if ((float)height < greater(LEAST_HEIGHT * (float)probe.rows, 6))
        return;
    keep(&picture->top, &picture->rows, top, height, KEPT_DOWN * (float)height, scale);
    keep(&picture->left, &picture->columns, left, right - left, KEPT_ACROSS * (float)height, scale);
}
