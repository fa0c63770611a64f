/* From a network's probabilities to a text, as coding.py and search.py find them. Each function
 * returns a confidence, and writes `text`, ending in 0. */

#include <math.h>
#include <string.h>

#include "network.h"

#define MAX_BEAM (MAX_WIDTH + MAX_LENGTH + 1)
#define LEAST 1e-9f /* LEAST_PROBABILITY */

/* As CtcCoding.decode. */
double read_ctc(const Network *net, const uint8_t *line, int columns, wchar_t *text) {
    run_network(net, line, columns);
    int steps = net->steps, classes = net->classes, *path = net->path;
    const float (*at)[classes] = (const float (*)[classes])net->probabilities;
    for (int step = 0; step < steps; step++) {
        int best = 0;
        for (int i = 1; i < classes && at[step][best] <= 0.5f; i++)
            best = at[step][i] > at[step][best] ? i : best;
        path[step] = best;
    }
    double confidence = 1;
    for (int start = 0, end = 0; start < steps; start = end) {
        int best = path[start];
        while (end < steps && path[end] == best) end++;
        if (best) {
            double missed = 1;
            for (int step = start ? start - 1 : 0; step <= end && step < steps; step++)
                missed *= 1.0 - at[step][best];
            confidence *= 1 - missed;
            *text++ = net->characters[best];
            continue;
        }
        int before = start ? path[start - 1] : 0, after = end < steps ? path[end] : 0;
        for (int step = start; step < end; step++) {
            double mass = at[step][0];
            if (mass < 0.999 && (end - start > 1 || before != after)) {
                mass += before && step == start ? at[step][before] : 0;
                mass += after && step == end - 1 ? at[step][after] : 0;
            }
            confidence *= mass;
        }
    }
    *text = 0;
    return fmin(confidence, 1);
}

typedef struct {
    double score, blank; /* of all its alignments, and of those that end in a blank */
    int length;
    int32_t text[MAX_LENGTH + 1]; /* from 1, after a blank */
} Prefix;

typedef struct {
    double score, blank;
    int from, added; /* a prefix of the beam, and a class or 0 */
} Candidate;

static inline double chance(const float *row, int index) { return MAX(row[index], LEAST); }

/* The likeliest characters, in order. Of two equal ones, the later class comes first. */
static int likeliest(const float *row, int classes, int most, int *best) {
    int count = 0;
    for (int index = 1; index < classes; index++) {
        int at = count;
        for (; at && row[best[at - 1]] <= row[index]; at--) best[at] = best[at - 1];
        best[at] = index, count = MIN(count + 1, most);
    }
    return count;
}

/* The forward algorithm. */
static double probability(const Network *net, const Prefix *prefix) {
    double room[2 * MAX_LENGTH + 3] = {0, 0, 1}, *paths = room + 2;
    int last = 2 * prefix->length;
    for (int step = 0; step < net->steps; step++) {
        const float *row = net->probabilities + step * net->classes;
        for (int state = last; state >= 0; state--) {
            int index = state % 2 ? prefix->text[state / 2 + 1] : 0;
            double skipped = index && index != prefix->text[state / 2] ? paths[state - 2] : 0;
            paths[state] = (paths[state] + paths[state - 1] + skipped) * chance(row, index);
        }
    }
    return paths[last] + paths[last - 1];
}

/* Each prefix one step on, unchanged or grown. One shorter than `least` can no longer be
 * completed. */
static int advance(const Prefix *beam, int size, const float *row, const int *options, int choices,
                   int least, int longest, Candidate *out) {
    int count = 0, parents[MAX_BEAM];
    for (int i = 0; i < size; i++) {
        const Prefix *own = beam + i;
        int last = own->text[own->length];
        double blank = own->score * chance(row, 0), held = own->score - own->blank;
        parents[i] = -1;
        if (own->length < least) continue;
        for (int j = 0; j < size; j++) {
            if (beam[j].length + 1 != own->length ||
                memcmp(beam[j].text, own->text, 4 * own->length))
                continue;
            held += beam[j].text[beam[j].length] == last ? beam[j].blank : beam[j].score;
            parents[i] = j;
        }
        out[count++] = (Candidate){blank + (last ? held * chance(row, last) : 0), blank, i, 0};
    }
    for (int i = 0; i < size; i++) {
        if (beam[i].length == longest || beam[i].length + 1 < least) continue;
        for (int k = 0; k < choices; k++) {
            int index = options[k], is_known = 0;
            for (int j = 0; j < size; j++)
                is_known |= parents[j] == i && beam[j].text[beam[j].length] == index;
            double before = beam[i].text[beam[i].length] == index ? beam[i].blank : beam[i].score;
            if (!is_known) out[count++] = (Candidate){before * chance(row, index), 0, i, index};
        }
    }
    return count;
}

/* The `width` likeliest, and the likeliest at each distance from a complete text. */
static int prune(const Prefix *beam, Candidate *candidates, int count, int width, int shortest,
                 Prefix *out) {
    char is_led[MAX_LENGTH + 1] = {0};
    double top = 0;
    for (int size = 0;; size++) {
        Candidate *best = NULL;
        for (Candidate *next = candidates; next < candidates + count; next++) {
            if (next->score <= (best ? best->score : 0)) continue;
            if (size < width || !is_led[MIN(beam[next->from].length + !!next->added, shortest)])
                best = next;
        }
        if (!best) return size;
        Prefix *kept = out + size;
        *kept = beam[best->from], top = MAX(top, best->score);
        kept->score = best->score / top, kept->blank = best->blank / top, best->score = 0;
        if (best->added) kept->text[++kept->length] = best->added;
        is_led[MIN(kept->length, shortest)] = 1;
    }
}

/* As ctc_beam_search, held to these lengths, for the line that the network saw last. */
double search_lengths(const Network *net, int width, int shortest, int longest, wchar_t *text) {
    Prefix beams[2][MAX_BEAM], *beam = beams[0];
    Candidate candidates[MAX_BEAM * (MAX_WIDTH + 2)];
    int size = 1, options[MAX_WIDTH + 2];
    beam[0] = (Prefix){.score = 1, .blank = 1};
    for (int step = 0; step < net->steps; step++) {
        const float *row = net->probabilities + step * net->classes;
        int choices = likeliest(row, net->classes, width + 1, options); /* One may be a repeat. */
        int least = shortest - (net->steps - step - 1);
        int count = advance(beam, size, row, options, choices, least, longest, candidates);
        size = prune(beam, candidates, count, width, shortest, beams[(step + 1) % 2]);
        beam = beams[(step + 1) % 2];
    }
    double best = 0;
    text[0] = 0;
    for (const Prefix *found = beam; found < beam + size; found++) {
        double own = probability(net, found);
        if (own <= best) continue;
        for (int i = 0; i < found->length; i++) text[i] = net->characters[found->text[i + 1]];
        best = own, text[found->length] = 0;
    }
    return fmin(best, 1);
}
