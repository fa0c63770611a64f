/* Arm's MPS2 board, held to the flash and RAM that the Makefile gives. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = flash_size
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = ram_size
}

/* The board's external memory stands for a camera's frame buffer. */
camera_start = 0x21000000;
camera_end = 0x22000000;

ENTRY(reset)

SECTIONS
{
    .text : {
        LONG(stack_end)
        KEEP(*(.vectors))
        *(.text* .rodata*)
    } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH

    /* First, so that an overflow leaves the RAM and overwrites nothing. */
    .stack (NOLOAD) : { stack_start = .; . += 4K; stack_end = .; } > RAM
    .bss (NOLOAD) : { bss_start = .; *(.bss* COMMON) bss_end = .; } > RAM
    .data : { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
    data_source = LOADADDR(.data);
}
