/* Reading a picture at another scale. fedocr halves a picture until it is nearly small enough, and
 * then interpolates. Here the halvings are never stored: each pixel is traced back through them.
 */

typedef struct Warp Warp;

/* A part of the caller's pixels, or of a line that is cut from them. */
typedef struct {
    const unsigned char *pixels;
    const Warp *warp;
    int stride, left, top, rows, columns;
} Picture;

#define MOST_TAPS 32
#define WHOLE_WEIGHT 2048

/* Along one axis, the pixels that make up one of the smaller picture. */
typedef struct {
    int count, places[MOST_TAPS];
    short weights[MOST_TAPS];
} Taps;

INLINE void split_tap(Taps *taps, int at, int place, int weight, int share)
{
    const int second = (weight * share + WHOLE_WEIGHT / 2) / WHOLE_WEIGHT;
    taps->places[at] = place;
    taps->weights[at] = (short)(weight - second);
    taps->places[at + 1] = place + (second > 0);
    taps->weights[at + 1] = (short)second;
}

/* `place` counts the pixels that are left of `size` after the halvings. */
static void find_taps(Taps *taps, float place, int size, int halvings)
{
    int i, coarse = size >> halvings;
    place = bounded(place, 0, (float)(coarse - 1));
    i = (int)place;
    split_tap(taps, 0, clamped(i, 0, coarse - 1), WHOLE_WEIGHT,
              (int)((place - (float)i) * WHOLE_WEIGHT + 0.5f));
    for (taps->count = 2; halvings && taps->count < MOST_TAPS; taps->count *= 2) {
        const int fine = size >> --halvings;
        for (i = taps->count - 1; i >= 0; i--) {
            const int from = 2 * taps->places[i];
            int share = WHOLE_WEIGHT / 2;
            if (fine % 2) /* The odd pixel is spread over the whole length. */
                share += (int)((float)(from + 1) * (WHOLE_WEIGHT / 2.0f) / (float)coarse);
            split_tap(taps, 2 * i, from + share / WHOLE_WEIGHT, taps->weights[i],
                      share % WHOLE_WEIGHT);
        }
        coarse = fine;
    }
    /* A picture that is larger still is sampled, so that the time has a bound. */
    for (i = 0; halvings && i < taps->count; i++) {
        const float middle = ((float)taps->places[i] + 0.5f) / (float)coarse;
        taps->places[i] = clamped((int)(middle * (float)size), 0, size - 1);
    }
}

#if HAS_LOCATOR
static int warped_pixel(const Warp *warp, int row, int column);
#endif

INLINE int pixel_of(const Picture *picture, int row, int column)
{
    row += picture->top;
    column += picture->left;
#if HAS_LOCATOR
    if (picture->warp)
        return warped_pixel(picture->warp, row, column);
#endif
    return picture->pixels[row * picture->stride + column];
}

static int blend(const Picture *picture, const Taps *down, const Taps *across)
{
    int total = WHOLE_WEIGHT * WHOLE_WEIGHT / 2, y, x;
    for (y = 0; y < down->count; y++) {
        int row = 0;
        for (x = 0; x < across->count; x++)
            row += across->weights[x] * pixel_of(picture, down->places[y], across->places[x]);
        total += down->weights[y] * row;
    }
    return total / (WHOLE_WEIGHT * WHOLE_WEIGHT);
}

#if LOOKS_CLOSER || HAS_LOCATOR
static int interpolated(const Picture *picture, float row, float column, int halvings)
{
    Taps down, across;
    find_taps(&down, row, picture->rows, halvings);
    find_taps(&across, column, picture->columns, halvings);
    return blend(picture, &down, &across);
}
#endif

static void find_resizing_taps(Taps *taps, int place, int size, int wanted)
{
    int halvings = 0;
    while (size >> halvings >= 2 * wanted)
        halvings++;
    find_taps(taps, ((float)place + 0.5f) * (float)(size >> halvings) / (float)wanted - 0.5f, size,
              halvings);
}

static void resize(const Picture *picture, Image *image)
{
    Taps down, across;
    int y, x;
    for (x = 0; x < image->columns; x++) {
        find_resizing_taps(&across, x, picture->columns, image->columns);
        for (y = 0; y < image->rows; y++) {
            find_resizing_taps(&down, y, picture->rows, image->rows);
            image->pixels[y * image->columns + x] = (unsigned char)blend(picture, &down, &across);
        }
    }
}

static void set_picture(Picture *picture, const unsigned char *pixels, int rows, int columns)
{
    picture->pixels = pixels;
    picture->warp = 0;
    picture->left = picture->top = 0;
    picture->rows = rows;
    picture->stride = picture->columns = columns;
}
