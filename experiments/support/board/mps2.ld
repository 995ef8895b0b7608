/* QEMU's mps2-an386, a Cortex-M4F. The emulator loads every section, so nothing needs copying at reset. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

SECTIONS
{
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .data : { *(.data*) *(.bss*) } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
