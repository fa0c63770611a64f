/* A whole frame: the line that was found is cut out level, in several ways if it is doubtful. */

#define CUTS ((int)(sizeof cut_margins / sizeof *cut_margins) / 4)

/* The perspective map from a cut's pixels to those of a halving of the frame. */
struct Warp {
    Point origin, along, across, depth, pixel;
    int halvings;
};

static int warped_pixel(const Warp *warp, int row, int column)
{
    const float u = ((float)column + 0.5f) * warp->pixel.x, v = ((float)row + 0.5f) * warp->pixel.y;
    const float nearness = 1 / greater(1 + u * warp->depth.x + v * warp->depth.y, 1e-6f);
    const float x = (warp->origin.x + u * warp->along.x + v * warp->across.x) * nearness;
    const float y = (warp->origin.y + u * warp->along.y + v * warp->across.y) * nearness;
    return interpolated(&frame, y - 0.5f, x - 0.5f, warp->halvings);
}

/* From the unit square to four corners (Heckbert, 1989). */
static void map_square(const Point *c, Warp *warp)
{
    const float x1 = c[1].x - c[2].x, x2 = c[3].x - c[2].x, x = c[0].x - c[1].x - x2;
    const float y1 = c[1].y - c[2].y, y2 = c[3].y - c[2].y, y = c[0].y - c[1].y - y2;
    const float area = x1 * y2 - x2 * y1, gain = greater(area, -area) > 1e-9f ? 1 / area : 0;
    const float g = (x * y2 - x2 * y) * gain, h = (x1 * y - x * y1) * gain;
    set_point(&warp->origin, c[0].x, c[0].y);
    set_point(&warp->along, (1 + g) * c[1].x - c[0].x, (1 + g) * c[1].y - c[0].y);
    set_point(&warp->across, (1 + h) * c[3].x - c[0].x, (1 + h) * c[3].y - c[0].y);
    set_point(&warp->depth, g, h);
}

/* `margins` are left, above, right and below, in line heights. */
static void read_cut(const Point *c, const float *margins, Reading *reading)
{
    const float shape = height_of(c) / greater(width_of(c), 1);
    Point corners[4], scale;
    Picture cut;
    Warp warp;
    int i;
    for (i = 0; i < 4; i++) {
        const float along = shape * (i == 1 || i == 2 ? margins[2] : -margins[0]);
        const float down = i < 2 ? -margins[1] : margins[3];
        set_point(&corners[i], c[i].x + along * (c[1].x - c[0].x) + down * (c[3].x - c[0].x),
                  c[i].y + along * (c[1].y - c[0].y) + down * (c[3].y - c[0].y));
    }
    warp.halvings = halvings_for(height_of(corners) / (2 * HEIGHT), &scale);
    for (i = 0; i < 4; i++)
        set_point(&corners[i], corners[i].x * scale.x, corners[i].y * scale.y);
    map_square(corners, &warp);
    set_picture(&cut, 0, clamped(nearest(height_of(corners)), 1, 4 * HEIGHT),
                clamped(nearest(width_of(corners)), 1, 16 * WIDTH));
    set_point(&warp.pixel, 1 / (float)cut.columns, 1 / (float)cut.rows);
    cut.warp = &warp;
    scale_line(&cut);
    read_upright(&line, reading);
    reading->confidence = calibrated(reading);
}

static int has_same_text(const Reading *a, const Reading *b)
{
    int i = 0;
    while (i < a->length && i < b->length && a->classes[i] == b->classes[i])
        i++;
    return i == a->length && i == b->length;
}

/* The text that the cuts are surest of, at their mean confidence in it. */
static void vote(const Found *found, Reading *reading)
{
    static Reading votes[CUTS];
    int cut, other;
    copy_reading(votes, reading);
    for (cut = 1; cut < CUTS; cut++)
        read_cut(found->corners, cut_margins + 4 * cut, votes + cut);
    for (reading->confidence = -1, cut = 0; cut < CUTS; cut++) {
        float mean = 0;
        for (other = 0; other < CUTS; other++)
            mean += has_same_text(votes + cut, votes + other) ? votes[other].confidence / CUTS : 0;
        if (mean > reading->confidence) {
            copy_reading(reading, votes + cut);
            reading->confidence = mean;
        }
    }
}

static void read_picture(Picture *picture, Reading *reading)
{
    const float width = (float)picture->columns, height = (float)picture->rows;
    Found found, turned;
    int i;
    set_picture(&frame, picture->pixels, picture->rows, picture->columns);
    find_line(&found);
    /* An image that was cut to its line has none of the surroundings that a locator goes by. */
    if (width / height >= greater(0.6f * WIDTH / HEIGHT, 2) && found.score < WHOLE_SCORE)
        for (found.score = WHOLE_SCORE, i = 0; i < 4; i++)
            set_point(&found.corners[i], i == 1 || i == 2 ? width : 0, i < 2 ? 0 : height);
    reading->length = 0;
    reading->confidence = 0;
    if (!(found.score >= FAINT))
        return;
    read_cut(found.corners, cut_margins, reading);
    if (reading->confidence < TURNED_ODDS) {
        Reading other;
        copy_found(&turned, &found, 2);
        read_cut(turned.corners, cut_margins, &other);
        if (is_better_turned(reading, &other)) {
            copy_found(&found, &turned, 0);
            copy_reading(reading, &other);
        }
    }
    if (reading->confidence < VOTE_BELOW)
        vote(&found, reading);
    reading->confidence *= found.score;
}
