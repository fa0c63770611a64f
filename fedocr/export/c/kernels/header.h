#ifndef FEDOCR_${name}_H
#define FEDOCR_${name}_H

/* Bytes that hold any text that this model can give, and its final 0. */
#define ${macro}_CAPACITY ${capacity}

#ifdef __cplusplus
extern "C" {
#endif

/* Reads ${subject}.
 *
 * `grey` is `height` rows of `width` bytes, from the top left, with 0 for black. `text` gets UTF-8
 * and a final 0, in at most `capacity` bytes.
 *
 * Returns the confidence, from 0 to 1. It is 0, and the text is empty, if no text is found, for a
 * null pointer, for a size below 1, and for over ${max_pixels} pixels. It is also 0 if the text
 * does not fit, and `text` then has the whole characters that do.
 *
 * Its working memory is static, so two calls must not overlap.
 */
float ${name}_read(const unsigned char *grey, int width, int height, char *text, int capacity);

#ifdef __cplusplus
}
#endif

#endif
