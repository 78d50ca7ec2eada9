ENTRY(pvh_entry)

PHDRS {
  text PT_LOAD FLAGS(5);
  data PT_LOAD FLAGS(6);
  note PT_NOTE;
}

SECTIONS {
  . = 1M;
  .text : { *(.text*) *(.rodata*) } :text
  .note.pvh : { *(.note.pvh) } :text :note
  . = ALIGN(4K);
  /* Zeroed variables are in the file too, so a reboot resets them with no work by the guest. */
  .data : { *(.data*) *(.bss*) } :data
  .noinit (NOLOAD) : { *(.noinit) } :data
  /DISCARD/ : { *(.note*) *(.eh_frame*) *(.comment) }
}
