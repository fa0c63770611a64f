/* Arm's MPS2 in QEMU. By semihosting, a file of binary PGM images stands for the camera. */
#include "board.h"

extern unsigned char camera_start[], camera_end[], stack_start[], stack_end[];
extern unsigned char bss_start[], bss_end[], data_start[], data_end[], data_source[];

#define FPU_ACCESS (*(volatile unsigned *)0xE000ED88)
#define TIMER ((volatile unsigned *)0x40000000) /* control, value, reload */
#define TICKS_PER_MICROSECOND 25                /* QEMU runs an instruction each nanosecond. */
#define UNTOUCHED 0xA5

enum { OPEN = 1, WRITE = 5, READ = 6, COMMAND_LINE = 0x15, EXIT = 0x20 };

static int console, camera;

static int ask_host(int request, unsigned first, unsigned second, unsigned third)
{
    const unsigned arguments[3] = {first, second, third};
    register int result __asm__("r0") = request;
    register const unsigned *block __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(block) : "memory");
    return result;
}

static unsigned length_of(const char *text)
{
    unsigned length = 0;
    while (text[length])
        length++;
    return length;
}

void print(const char *text) { ask_host(WRITE, console, (unsigned)text, length_of(text)); }

static void stop(int status)
{
    for (;;)
        ask_host(EXIT, 0x20026, status, 0);
}

static void fail(const char *reason)
{
    print(reason);
    stop(1);
}

static int next_byte(void)
{
    unsigned char byte = 0;
    return ask_host(READ, camera, (unsigned)&byte, 1) ? -1 : byte;
}

/* With the one space after it. A comment runs from # to the end of its line. */
static int next_number(void)
{
    int byte, number = 0, is_comment = 0;
    while ((byte = next_byte()) >= 0 && (is_comment || byte < '0' || byte > '9'))
        is_comment = byte == '#' || (is_comment && byte != '\n');
    for (; byte >= '0' && byte <= '9' && number < 100000000; byte = next_byte())
        number = 10 * number + byte - '0';
    return number;
}

const unsigned char *take_picture(int *width, int *height)
{
    const int first = next_byte();
    if (first < 0)
        return 0;
    if (first != 'P' || next_byte() != '5')
        fail("IMAGES must be a binary PGM file.\n");
    *width = next_number();
    *height = next_number();
    if (next_number() != 255 || *height < 1 || *width > (camera_end - camera_start) / *height)
        fail("An image must have 8 bits a pixel, and at most 16 MiB.\n");
    if (ask_host(READ, camera, (unsigned)camera_start, *width * *height))
        fail("The image is cut short.\n");
    return camera_start;
}

void start_measuring(void)
{
    unsigned char *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (volatile unsigned char *byte = stack_start; byte < top; byte++)
        *byte = UNTOUCHED;
    TIMER[2] = TIMER[1] = ~0u;
    TIMER[0] = 1;
}

unsigned thousands_of_instructions(void) { return ~TIMER[1] / TICKS_PER_MICROSECOND; }

unsigned deepest_stack(void)
{
    const volatile unsigned char *byte = stack_start;
    while (*byte == UNTOUCHED)
        byte++;
    return stack_end - byte;
}

int main(void);

void reset(void)
{
    static char path[256];
#ifdef __ARM_FP
    FPU_ACCESS |= 0xF << 20;
    __asm__ volatile("dsb; isb");
#endif
    for (unsigned char *byte = bss_start; byte < bss_end; byte++)
        *byte = 0;
    for (int i = 0; i < data_end - data_start; i++)
        data_start[i] = data_source[i];
    console = ask_host(OPEN, (unsigned)":tt", 4, 3);
    ask_host(COMMAND_LINE, (unsigned)path, sizeof path, 0);
    if ((camera = ask_host(OPEN, (unsigned)path, 1, length_of(path))) < 0)
        fail("There is no such file. Run: make run IMAGES=photo.pgm\n");
    stop(main());
}

static void fault(void) { fail("The processor faulted.\n"); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {reset, fault,
                                                                                   fault};
