/* An image that is one line. A doubtful one is turned, and then read without its margins. */

static void turn_line(void)
{
    unsigned char *first = line.pixels, *last = first + line.rows * line.columns - 1;
    for (; first < last; first++, last--) {
        const unsigned char grey = *first;
        *first = *last;
        *last = grey;
    }
}

#if LOOKS_CLOSER
/* `down` and `across` are cut from each side, in units of the line's height. */
static void read_closer(float down, float across, float slope, Reading *reading)
{
    static unsigned char pixels[HEIGHT * WIDTH];
    const float columns = (float)line.columns, tall = 1 - 2 * down;
    const float wide = columns - 2 * lesser(across * HEIGHT, 0.15f * columns);
    Picture seen;
    Image view;
    int y, x;
    set_picture(&seen, line.pixels, HEIGHT, line.columns);
    view.pixels = pixels;
    view.rows = HEIGHT;
    view.columns = STRETCHES ? WIDTH : clamped(nearest(wide / tall), 1, WIDTH);
    for (y = 0; y < HEIGHT; y++)
        for (x = 0; x < view.columns; x++) {
            const float u = (float)(2 * x + 1 - view.columns) * wide / (float)(2 * view.columns);
            const float v = (float)(2 * y + 1 - HEIGHT) * tall / 2;
            pixels[y * view.columns + x] = (unsigned char)interpolated(
                &seen, (HEIGHT - 1) / 2.0f + v + slope * u, (columns - 1) / 2 + u - slope * v, 0);
        }
    read_upright(&view, reading);
}

/* Returns how far the reading that it leaves is trusted. */
static float look_closer(Reading *reading)
{
    const float slope = lesser(RISE * HEIGHT / (float)line.columns, MAX_SLOPE);
    const int views = line.columns >= 2 * HEIGHT ? 3 : 1;
    float weight = reading->confidence * length_odds(reading), trust = 1;
    /* No character may get lost, but for a doubtful stray one. */
    int shortest = reading->length, view;
    if (reading->confidence < CLOSER_BELOW && shortest > MAX_LENGTH)
        shortest = MAX_LENGTH;
    for (view = 0; view < views && weight < CLOSER_BELOW; view++) {
        Reading closer;
        float closer_weight;
        if (view)
            read_closer(TILTED_DOWN, TILTED_ACROSS, view == 1 ? slope : -slope, &closer);
        else
            read_closer(LOOSE_DOWN, LOOSE_ACROSS, 0, &closer);
        closer_weight = CLOSER_ODDS * closer.confidence * length_odds(&closer);
        if (closer.length >= shortest && closer_weight > weight) {
            copy_reading(reading, &closer);
            weight = closer_weight;
            trust = CLOSER_ODDS;
        }
    }
    return trust;
}
#endif

static void read_picture(Picture *picture, Reading *reading)
{
    float trust = 1;
    scale_line(picture);
    read_upright(&line, reading);
    if (reading->confidence < TURNED_ODDS) {
        Reading turned;
        turn_line();
        read_upright(&line, &turned);
        if (is_better_turned(reading, &turned))
            copy_reading(reading, &turned);
        else
            turn_line();
    }
#if LOOKS_CLOSER
    trust = look_closer(reading);
#endif
    reading->confidence = trust * calibrated(reading);
}
