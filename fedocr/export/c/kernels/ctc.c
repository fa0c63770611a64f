/* From the steps of a CRNN to a text. Class 0 is the blank. */

/* Of each step, the blank and the likeliest characters. All others count as impossible. */
static float chances[STEPS][CANDIDATES];
static unsigned short candidates[STEPS][CANDIDATES], path[STEPS];

static void keep_step(int step, float *scores)
{
    int rank, best, i;
    path[step] = (unsigned short)softmax(scores);
    for (rank = 0; rank < CANDIDATES; rank++) {
        for (best = 0, i = 1; rank && i < CLASSES; i++)
            best = scores[i] > scores[best] ? i : best;
        candidates[step][rank] = (unsigned short)best;
        chances[step][rank] = scores[best];
        scores[best] = -1;
    }
}

static float chance(int step, int wanted)
{
    int rank;
    for (rank = 0; rank < CANDIDATES; rank++)
        if (candidates[step][rank] == wanted)
            return chances[step][rank];
    return 0;
}

/* The confidence forgives only doubt about where a character ends. */
static void follow_path(Reading *reading)
{
    int start, end, step;
    for (start = 0; start < STEPS; start = end) {
        const int best = path[start], before = start ? path[start - 1] : 0;
        float missed = 1;
        int after;
        for (end = start + 1; end < STEPS && path[end] == best;)
            end++;
        after = end < STEPS ? path[end] : 0;
        if (best) {
            reading->classes[reading->length++] = (unsigned short)best;
            for (step = start ? start - 1 : 0; step <= end && step < STEPS; step++)
                missed *= 1 - chance(step, best);
            reading->confidence *= 1 - missed;
        }
        for (step = start; !best && step < end; step++) {
            float mass = chance(step, 0);
            if (mass < 0.999f && (end - start > 1 || before != after)) {
                mass += before && step == start ? chance(step, before) : 0;
                mass += after && step == end - 1 ? chance(step, after) : 0;
            }
            reading->confidence *= mass;
        }
    }
    reading->confidence = lesser(reading->confidence, 1);
}

#if LOOKS_CLOSER
/* The sum over all alignments. */
static float probability_of(const Reading *reading)
{
    static float blank[STEPS + 1], held[STEPS + 1]; /* after so many characters */
    const unsigned short *classes = reading->classes;
    int step, i;
    for (i = 0; i <= reading->length; i++)
        blank[i] = held[i] = 0;
    for (blank[0] = 1, step = 0; step < STEPS; step++)
        for (i = reading->length; i >= 0; i--) {
            blank[i] = (blank[i] + held[i]) * chances[step][0];
            if (i) {
                const float direct = i > 1 && classes[i - 1] != classes[i - 2] ? held[i - 1] : 0;
                held[i] = (held[i] + blank[i - 1] + direct) * chance(step, classes[i - 1]);
            }
        }
    return blank[reading->length] + held[reading->length];
}

/* Puts in a character at `place`, or takes one out if `added` is 0. `best` keeps the likeliest. */
static void try_edit(const Reading *reading, int place, int added, Reading *best)
{
    Reading edited;
    int i;
    for (edited.length = 0, i = 0; i <= reading->length; i++) {
        if (i == place && added)
            edited.classes[edited.length++] = (unsigned short)added;
        if (i < reading->length && (i != place || added))
            edited.classes[edited.length++] = reading->classes[i];
    }
    if ((edited.confidence = probability_of(&edited)) > best->confidence)
        copy_reading(best, &edited);
}

static int was_glimpsed(int wanted)
{
    int step;
    for (step = 0; step < STEPS; step++)
        if (chance(step, wanted) > 1e-4f)
            return 1;
    return 0;
}

/* CTC knows nothing of lengths, so it may drop a faint character or add a stray one. */
static void mend_length(Reading *reading)
{
    Reading usual, best;
    int place, added;
    if (!reading->length || reading->length < MIN_LENGTH - 2 || reading->length > MAX_LENGTH + 2)
        return;
    copy_reading(&usual, reading);
    while (usual.length > MAX_LENGTH || (usual.length < MIN_LENGTH && usual.length < STEPS)) {
        best.confidence = 0;
        best.length = 0;
        for (place = 0; usual.length > MAX_LENGTH && place < usual.length; place++)
            try_edit(&usual, place, 0, &best);
        for (added = 1; usual.length < MIN_LENGTH && added < CLASSES; added++)
            for (place = was_glimpsed(added) ? usual.length : -1; place >= 0; place--)
                try_edit(&usual, place, added, &best);
        if (!best.length)
            return;
        copy_reading(&usual, &best);
    }
    if (usual.confidence > MISCOUNT_ODDS * reading->confidence)
        copy_reading(reading, &usual);
}
#endif

static void decode(Reading *reading)
{
    int step;
    for (step = 0; step < STEPS; step++)
        keep_step(step, output_at(&layers[RECOGNIZER_END], 0, step));
    follow_path(reading);
#if LOOKS_CLOSER
    mend_length(reading);
#endif
}
