/* Reading one line, and what is made of the network's doubt. */

static unsigned char line_pixels[HEIGHT * WIDTH];
static Image line;

static void scale_line(Picture *picture)
{
#if TRIMS
    trim(picture);
#endif
    line.pixels = line_pixels;
    line.rows = HEIGHT;
    line.columns = WIDTH;
    if (!STRETCHES) {
        const float natural = (float)picture->columns * HEIGHT / (float)picture->rows * WIDEN;
        const int columns = nearest(greater(natural, (HEIGHT > 1 ? HEIGHT >> 1 : 1)));
        line.columns = clamped(columns, 1, WIDTH);
    }
    resize(picture, &line);
}

static void read_upright(const Image *image, Reading *reading)
{
    reading->length = 0;
    reading->confidence = 1;
    if (begin(layers, image, STANDARDIZES))
        decode(reading);
    if (!reading->length)
        reading->confidence = 0;
}

/* Doubt grows with length, so a long line's reading would lose to a scrap of it, turned. */
static int is_better_turned(const Reading *upright, const Reading *turned)
{
    return upright->length <= 2 * turned->length + 1 &&
           turned->confidence * TURNED_ODDS > upright->confidence;
}

static float length_odds(const Reading *reading)
{
    const int is_long = LOOKS_CLOSER && reading->length > MAX_LENGTH;
    return reading->length < MIN_LENGTH || is_long ? ODD_LENGTH_ODDS : 1;
}

/* The share of such readings that were right on held-out lines. */
static float calibrated(const Reading *reading)
{
    const float *raw = calibration, *sure = calibration + CALIBRATION_POINTS;
    float share;
    int at = 0;
    while (at < CALIBRATION_POINTS - 2 && raw[at + 1] < reading->confidence)
        at++;
    share = bounded((reading->confidence - raw[at]) / greater(raw[at + 1] - raw[at], 1e-9f), 0, 1);
    return length_odds(reading) * (sure[at] + (sure[at + 1] - sure[at]) * share);
}
