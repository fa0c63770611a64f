/* Reads images from standard input, each a line "width height" and then its pixels. For each it
 * prints the confidence and the text's bytes in hexadecimal.
 */
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

int main(void)
{
    static char text[${macro}_CAPACITY];
    int width, height, i;
    while (scanf("%d %d", &width, &height) == 2 && getchar() == '\n') {
        const size_t size = (size_t)width * (size_t)height;
        unsigned char *grey = (unsigned char *)malloc(size);
        if (!grey || fread(grey, 1, size, stdin) != size)
            return 1;
        printf("%.9g ", (double)${name}_read(grey, width, height, text, (int)sizeof text));
        for (i = 0; text[i]; i++)
            printf("%02x", (unsigned char)text[i]);
        printf("\n");
        free(grey);
    }
    return 0;
}
