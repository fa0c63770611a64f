/* All that main.c needs of a board. */
#ifndef BOARD_H
#define BOARD_H

/* The next grey image, or a null pointer after the last. */
const unsigned char *take_picture(int *width, int *height);
void print(const char *text);

void start_measuring(void);
unsigned thousands_of_instructions(void);
unsigned deepest_stack(void);

#endif
