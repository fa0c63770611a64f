/* Finding the line in a frame: a first look at all of it, and then closer ones at the answer. */

typedef struct {
    float x, y;
} Point;

/* Clockwise from the text's top left. */
typedef struct {
    Point corners[4];
    float score;
} Found;

/* A rectangle in the frame, as its middle and its two sides. */
typedef struct {
    Point middle, along, across;
} View;

#define GRID_CELLS (GRID * GRID)

static Picture frame;
static float guesses[GRID_CELLS][BOX_NUMBERS]; /* a score, and each cell's idea of the line */

static void set_point(Point *point, float x, float y)
{
    point->x = x;
    point->y = y;
}

static float length_of(float x, float y) { return square_root(x * x + y * y); }

static float distance(const Point *a, const Point *b)
{
    return length_of(a->x - b->x, a->y - b->y);
}

static float width_of(const Point *c) { return (distance(c, c + 1) + distance(c + 3, c + 2)) / 2; }

static float height_of(const Point *c) { return (distance(c, c + 3) + distance(c + 1, c + 2)) / 2; }

/* With `turns` of 2, it is on its head. */
static void copy_found(Found *to, const Found *from, int turns)
{
    int i;
    for (i = 0; i < 4; i++)
        set_point(&to->corners[(i + turns) % 4], from->corners[i].x, from->corners[i].y);
    to->score = from->score;
}

/* How often the frame is halved to be sampled every `step` pixels, and its scale then. */
static int halvings_for(float step, Point *scale)
{
    int halvings = 0;
    for (; step > 1.4142135f && frame.rows >> halvings > 1 && frame.columns >> halvings > 1;
         step /= 2)
        halvings++;
    set_point(scale, (float)(frame.columns >> halvings) / (float)frame.columns,
              (float)(frame.rows >> halvings) / (float)frame.rows);
    return halvings;
}

static float share_inside(float place, int size)
{
    return bounded(lesser(place + 1, (float)size - place), 0, 1);
}

/* What lies outside the frame has a flat grey. */
static void show(const View *view, unsigned char *pixels)
{
    const float area = view->along.x * view->across.y - view->along.y * view->across.x;
    Point scale;
    const int halvings = halvings_for(square_root(greater(area, -area)) / VIEW_SIZE, &scale);
    const int rows = frame.rows >> halvings, columns = frame.columns >> halvings;
    int total = 0, count = 0, y, x;
    float outside;
    for (y = 0; y < rows; y += 8)
        for (x = 0; x < columns; x += 8, count++)
            total += interpolated(&frame, (float)y, (float)x, halvings);
    outside = (float)total / (float)count;
    for (y = 0; y < VIEW_SIZE; y++)
        for (x = 0; x < VIEW_SIZE; x++) {
            const float u = ((float)x + 0.5f) / VIEW_SIZE - 0.5f;
            const float v = ((float)y + 0.5f) / VIEW_SIZE - 0.5f;
            const float column =
                scale.x * (view->middle.x + u * view->along.x + v * view->across.x) - 0.5f;
            const float row =
                scale.y * (view->middle.y + u * view->along.y + v * view->across.y) - 0.5f;
            const float inside = share_inside(column, columns) * share_inside(row, rows);
            const int grey = inside > 0 ? interpolated(&frame, row, column, halvings) : 0;
            *pixels++ = (unsigned char)(int)(outside + inside * ((float)grey - outside) + 0.5f);
        }
}

/* From the averaged numbers of the cells, whose first two are now the line's middle. */
static void place_corners(const float *numbers, const View *view, Point *corners)
{
    const float width = USUAL_WIDTH * exponential(bounded(numbers[3], -4, 1.1f));
    const float height = USUAL_HEIGHT * exponential(bounded(numbers[4], -4, 2));
    const float cos2 = bounded(numbers[5], -4, 4), sin2 = bounded(numbers[6], -4, 4);
    const float twice = cos2 / greater(length_of(cos2, sin2), 1e-9f);
    const float slant = bounded(numbers[7], -1, 1);
    float cosine = square_root((1 + twice) / 2), sine = square_root((1 - twice) / 2);
    int i;
    sine = sin2 < 0 ? -sine : sine;
    if (bounded(numbers[10], -4, 4) * cosine + bounded(numbers[11], -4, 4) * sine < 0) {
        cosine = -cosine;
        sine = -sine;
    }
    for (i = 0; i < 4; i++) {
        const float right = i == 1 || i == 2 ? 0.5f : -0.5f, down = height * (i < 2 ? -0.5f : 0.5f);
        const float along = right * width + down * slant, twist = 2 * right * down;
        const float u = numbers[1] - 0.5f + along * cosine - down * sine +
                        twist * bounded(numbers[8], -0.4f, 0.4f);
        const float v = numbers[2] - 0.5f + along * sine + down * cosine +
                        twist * bounded(numbers[9], -0.4f, 0.4f);
        set_point(&corners[i], view->middle.x + u * view->along.x + v * view->across.x,
                  view->middle.y + u * view->along.y + v * view->across.y);
    }
}

/* The cells that point where the best one does are averaged. "No line" has the logit 0. */
static void decode_box(const View *view, Found *found)
{
    const float *best = guesses[0];
    float mean[BOX_NUMBERS], reach, agreeing = 0, all = 0;
    int cell, i;
    for (cell = 1; cell < GRID_CELLS; cell++)
        best = guesses[cell][0] > best[0] ? guesses[cell] : best;
    reach = greater(0.6f * USUAL_HEIGHT * exponential(lesser(best[4], 3)), 0.03f);
    for (i = 0; i < BOX_NUMBERS; i++)
        mean[i] = 0;
    for (cell = 0; cell < GRID_CELLS; cell++) {
        const float *guess = guesses[cell], odds = exponential(guess[0] - best[0]);
        all += odds;
        if (length_of(guess[1] - best[1], guess[2] - best[2]) <= reach)
            for (agreeing += odds, i = 0; i < BOX_NUMBERS; i++)
                mean[i] += odds * guess[i];
    }
    for (i = 0; i < BOX_NUMBERS; i++)
        mean[i] /= agreeing;
    found->score = agreeing / (all + exponential(-best[0]));
    place_corners(mean, view, found->corners);
}

/* `x` and `y` give the direction of its top side. Its height is `squeeze` of that side. */
static void look(const Point *middle, float x, float y, float squeeze, Found *found)
{
    static unsigned char pixels[VIEW_SIZE * VIEW_SIZE];
    View view;
    Image image;
    int row, column, i;
    set_point(&view.middle, middle->x, middle->y);
    set_point(&view.along, x, y);
    set_point(&view.across, -squeeze * y, squeeze * x);
    show(&view, image.pixels = pixels);
    image.rows = image.columns = VIEW_SIZE;
    begin(&layers[RECOGNIZER_END + 1], &image, 1);
    for (column = 0; column < GRID; column++)
        for (row = 0; row < GRID; row++) {
            const float *numbers = output_at(&layers[LOCATOR_END], row, column);
            float *guess = guesses[row * GRID + column];
            guess[0] = LOGIT_GAIN * numbers[0] + LOGIT_OFFSET;
            guess[1] = ((float)column + 0.5f) / GRID + REACH * numbers[1];
            guess[2] = ((float)row + 0.5f) / GRID + REACH * numbers[2];
            for (i = 3; i < BOX_NUMBERS; i++)
                guess[i] = numbers[i];
        }
    decode_box(&view, found);
}

static void look_closely(const Point *c, Found *found)
{
    const float width = greater(width_of(c), 1), height = greater(height_of(c), 1);
    const float x = c[1].x - c[0].x + c[2].x - c[3].x, y = c[1].y - c[0].y + c[2].y - c[3].y;
    const float gain = CLOSE_SIDE * greater(width, 1.5f * height) / greater(length_of(x, y), 1e-9f);
    Point middle;
    set_point(&middle, (c[0].x + c[1].x + c[2].x + c[3].x) / 4,
              (c[0].y + c[1].y + c[2].y + c[3].y) / 4);
    look(&middle, gain * x, gain * y, lesser(CLOSE_ASPECT * height / width, 1), found);
}

/* In line heights, whichever way up the two are. */
static float move_between(const Point *before, const Point *after)
{
    float same = 0, turned = 0;
    int i;
    for (i = 0; i < 4; i++) {
        same += distance(after + i, before + i);
        turned += distance(after + i, before + (i + 2) % 4);
    }
    return lesser(same, turned) / 4 / greater(greater(height_of(after), width_of(after) / 6), 1);
}

/* Around a true line the looks agree. Around anything else they wander. */
static void settle(Found *found)
{
    float move = SETTLED;
    int looks;
    for (looks = 0; looks < CLOSE_LOOKS && move >= SETTLED; looks++) {
        Found closer;
        look_closely(found->corners, &closer);
        move = move_between(found->corners, closer.corners);
        closer.score *= lesser(exponential(1 - 2 * move), 1);
        copy_found(found, &closer, 0);
    }
}

static void look_for_better(const Point *middle, float x, float y, Found *best)
{
    Found found;
    look(middle, x, y, 1, &found);
    if (found.score > best->score)
        copy_found(best, &found, 0);
}

static void follow_up(Found *first, Found *best)
{
    if (first->score >= FAINT) {
        settle(first);
        if (first->score > best->score)
            copy_found(best, first, 0);
    }
}

static int tile_count(float size, float side)
{
    const float strides = greater(size - side, 0) / (TILE_STRIDE * side);
    return (int)strides + (strides > (float)(int)strides) + 1;
}

static float tile_middle(float size, float side, int tile, int count)
{
    return count == 1 ? size / 2 : side / 2 + (size - side) * (float)tile / (float)(count - 1);
}

/* While no place is sure: the frame on its sides and its head, and then tiles. */
static void find_line(Found *best)
{
    const float width = (float)frame.columns, height = (float)frame.rows;
    const float longest = greater(width, height);
    Found first;
    Point middle;
    int zoom, y, x;
    set_point(&middle, width / 2, height / 2);
    look(&middle, longest, 0, 1, best);
    settle(best);
    if (best->score < SURE) {
        look(&middle, 0, longest, 1, &first);
        look_for_better(&middle, -longest, 0, &first);
        look_for_better(&middle, 0, -longest, &first);
        follow_up(&first, best);
    }
    for (zoom = 0; zoom < (int)(sizeof zooms / sizeof *zooms) && best->score < SURE; zoom++) {
        const float side = longest / zooms[zoom];
        const int down = tile_count(height, side), across = tile_count(width, side);
        first.score = -1;
        for (y = 0; y < down && side >= 1.5f * VIEW_SIZE; y++)
            for (x = 0; x < across; x++) {
                set_point(&middle, tile_middle(width, side, x, across),
                          tile_middle(height, side, y, down));
                look_for_better(&middle, side, 0, &first);
            }
        follow_up(&first, best);
    }
}
