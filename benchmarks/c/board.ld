/* QEMU's mps2-an386, cut down to a small Cortex-M4. The stack has what is left of the RAM. */
MEMORY {
    FLASH : ORIGIN = 0, LENGTH = 64000
    RAM : ORIGIN = 0x20000000, LENGTH = 16000
}
SECTIONS {
    .text : { LONG(stack_top) LONG(reset | 1) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : { *(.data*) } > RAM /* QEMU loads it */
    .bss : { *(.bss*) *(COMMON) . = ALIGN(4); stack_limit = .; } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
ENTRY(reset)
