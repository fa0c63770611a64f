/* Prints each picture's text and confidence, and what reading it cost. */
#include "board.h"
#include "meter.h"

static void print_number(const char *before, unsigned number, const char *after)
{
    char digits[11], *first = digits + 10;
    *first = 0;
    do
        *--first = (char)('0' + number % 10);
    while (number /= 10);
    print(before);
    print(first);
    print(after);
}

int main(void)
{
    static char text[METER_CAPACITY];
    const unsigned char *grey;
    int width, height;
    while ((grey = take_picture(&width, &height)) != 0) {
        start_measuring();
        const float confidence = meter_read(grey, width, height, text, sizeof text);
        const unsigned instructions = thousands_of_instructions(), stack = deepest_stack();
        print(text);
        print_number("\t", (unsigned)(100 * confidence + 0.5f), "%");
        print_number("\t", instructions, "k instructions");
        print_number("\t", stack, " bytes of stack\n");
    }
    return 0;
}
