# fedocr export MODEL --out meter.c
# make run IMAGES=photo.pgm
#
# For a Cortex-M3, which has no floating-point unit: CPU=-mcpu=cortex-m3 BOARD=mps2-an385
CPU = -mcpu=cortex-m4 -mfloat-abi=hard
BOARD = mps2-an386
FLASH = 128K
RAM = 64K
CFLAGS = -std=c99 -Os -Wall -Wextra -pedantic -Werror

# Built each time, as the variables above may have changed.
.PHONY: firmware.elf run

firmware.elf: main.c board.c meter.c
	arm-none-eabi-gcc $(CPU) -mthumb $(CFLAGS) -ffreestanding -nostdlib $^ -lgcc -o $@ \
		-Wl,--defsym=flash_size=$(FLASH),--defsym=ram_size=$(RAM),--print-memory-usage -T mps2.ld

# With -icount, the board's clock counts instructions.
run: firmware.elf
	qemu-system-arm -machine $(BOARD) -kernel $< -icount shift=0 \
		-display none -monitor none -serial none -nic user,restrict=on \
		-semihosting-config "enable=on,arg=$(IMAGES)"
