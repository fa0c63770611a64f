/* What was read, as the numbers of its classes. Class 0 is never a character. */

typedef struct {
    float confidence;
    int length;
    unsigned short classes[STEPS];
} Reading;

static void copy_reading(Reading *to, const Reading *from)
{
    int i;
    to->confidence = from->confidence;
    to->length = from->length;
    for (i = 0; i < from->length; i++)
        to->classes[i] = from->classes[i];
}

/* In place. Returns the likeliest class. */
static int softmax(float *scores)
{
    float total = 0, top;
    int best = 0, i;
    for (i = 1; i < CLASSES; i++)
        best = scores[i] > scores[best] ? i : best;
    for (top = scores[best], i = 0; i < CLASSES; i++)
        total += scores[i] = exponential(scores[i] - top);
    for (total = 1 / total, i = 0; i < CLASSES; i++)
        scores[i] *= total;
    return best;
}

/* As many whole characters as fit. False if that is not all of them. */
static int spell(const Reading *reading, char *text, int capacity)
{
    int i, used = 0;
    for (i = 0; i < reading->length; i++) {
        const unsigned char *bytes = alphabet + (reading->classes[i] - 1) * CHARACTER_BYTES;
        int count = 0;
        while (count < CHARACTER_BYTES && bytes[count])
            count++;
        if (used + count >= capacity)
            break;
        while (count--)
            ((unsigned char *)text)[used++] = *bytes++;
    }
    text[used] = 0;
    return i == reading->length;
}
