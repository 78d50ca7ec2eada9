// From the PVH entry, in 32-bit protected mode, to guest_main() in long mode.

#define XEN_ELFNOTE_PHYS32_ENTRY 18
#define CR4_PAE 0x20
#define CR0_PAGING 0x80000000
#define MSR_EFER 0xc0000080
#define EFER_LONG_MODE 0x100
#define TABLE 0x23     /* present, writable, accessed */
#define HUGE_PAGE 0xe3 /* and dirty, 2 MiB */
#define CODE 8
#define DATA 16

        .section .note.pvh, "a", @note
        .balign 4
        .long 4, 8, XEN_ELFNOTE_PHYS32_ENTRY
        .asciz "Xen"
        .quad pvh_entry

        .text
        .code32
        .globl pvh_entry
pvh_entry:
        lgdt gdt_pointer
        mov $CR4_PAE, %eax
        mov %eax, %cr4
        mov $pml4, %eax
        mov %eax, %cr3
        mov $MSR_EFER, %ecx
        rdmsr
        or $EFER_LONG_MODE, %eax
        wrmsr
        mov %cr0, %eax
        or $CR0_PAGING, %eax
        mov %eax, %cr0
        ljmp $CODE, $long_mode

        .code64
long_mode:
        mov $DATA, %eax
        mov %eax, %ds
        mov %eax, %es
        mov %eax, %ss
        mov $stack_top, %esp
        mov %ebx, %edi  // The start information.
        call guest_main

// Interrupts are on only in here, so the handler drops its frame and returns to our caller. That
// needs no iret, which KVM's instruction emulator does not know.
        .globl wait_for_interrupt, interrupt_entry
wait_for_interrupt:
        mov %rsp, %rax
        sti
1:      hlt
        jmp 1b
interrupt_entry:
        mov %rax, %rsp
        ret

// The first 4 GiB, mapped one to one. The assembler fills the tables so that the guest need not.
        .data
        .balign 4096
directories:
        .set page, 0
        .rept 2048
        .quad (page << 21) + HUGE_PAGE
        .set page, page + 1
        .endr
pdpt:
        .irp gib, 0, 1, 2, 3
        .quad directories + \gib * 4096 + TABLE
        .endr
        .balign 4096
pml4:
        .quad pdpt + TABLE
        .balign 4096
gdt:
        .quad 0, 0x00af9b000000ffff, 0x00cf93000000ffff
gdt_pointer:
        .word gdt_pointer - gdt - 1
        .long gdt

        .section .noinit, "aw", @nobits
        .balign 16
        .skip 8192
stack_top:

        .section .note.GNU-stack, "", @progbits
