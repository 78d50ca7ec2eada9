#include "machine.h"

#define IO_APIC 0xfec00000u
enum { APIC_EOI = 0xb0, APIC_SPURIOUS = 0xf0, APIC_LINT0 = 0x350 };
enum { APIC_ENABLED = 1 << 8, APIC_LEVEL = 1 << 15, APIC_MASKED = 1 << 16 };
enum { IO_APIC_WINDOW = 0x10, IO_APIC_REDIRECTIONS = 0x10 };
enum { SPURIOUS_VECTOR = 0x3f, CODE_SEGMENT = 8, INTERRUPT_GATE = 0x8e00 };
enum { UART = 0x3f8, UART_STATUS = UART + 5, UART_HAS_ROOM = 0x20 };
enum { ACPI_SLEEP_CONTROL = 0x600, ACPI_ENTER_S5 = 5 << 2 | 1 << 5 };
enum { I8042_COMMAND = 0x64, I8042_RESET = 0xfe };

struct gate {
  u16 offset_low, segment, flags, offset_middle;
  u64 offset_high;
};

void interrupt_entry(void);

static void load_gates(const struct gate *gates, u16 limit) {
  const struct PACKED {
    u16 limit;
    const struct gate *base;
  } pointer = {limit, gates};
  __asm__ volatile("lidt %0" : : "m"(pointer) : "memory");
}

void interrupts_init(void) {
  static struct gate gates[SPURIOUS_VECTOR + 1];
  uintptr_t entry = (uintptr_t)interrupt_entry;
  struct gate gate = {entry, CODE_SEGMENT, INTERRUPT_GATE, entry >> 16, 0};
  gates[DEVICE_VECTOR] = gates[EVENT_VECTOR] = gates[SPURIOUS_VECTOR] = gate;
  load_gates(gates, sizeof gates - 1);
  REGISTER(u32, LOCAL_APIC + APIC_SPURIOUS) = APIC_ENABLED | SPURIOUS_VECTOR;
  // Shuts out the 8259.
  REGISTER(u32, LOCAL_APIC + APIC_LINT0) = APIC_MASKED;
}

void route_interrupt_line(u32 line, u8 vector, bool level_triggered) {
  REGISTER(u32, IO_APIC) = IO_APIC_REDIRECTIONS + 2 * line;
  REGISTER(u32, IO_APIC + IO_APIC_WINDOW) = vector | (level_triggered ? APIC_LEVEL : 0);
}

void end_interrupt(void) { REGISTER(u32, LOCAL_APIC + APIC_EOI) = 0; }

void print(const char *text) {
  for (; *text; text++) {
    while (!(in8(UART_STATUS) & UART_HAS_ROOM)) continue;
    out8(UART, *text);
  }
}

static void print_number(u64 value) {
  char text[sizeof "18446744073709551615"];
  char *digit = text + sizeof text;
  *--digit = '\0';
  do *--digit = '0' + value % 10;
  while (value /= 10);
  print(digit);
}

void print_count(const char *text, u64 value) {
  print(text);
  print_number(value);
  print("\n");
}

void idle(void) {
  for (;;) __asm__ volatile("hlt");
}

void power_off(void) {
  out8(ACPI_SLEEP_CONTROL, ACPI_ENTER_S5);
  idle();
}

void reboot(void) {
  out8(I8042_COMMAND, I8042_RESET);
  idle();
}

// With no gates, neither the page fault nor the double fault that follows can be delivered.
void triple_fault(void) {
  load_gates(NULL, 0);
  REGISTER(u8, 1ull << 32) = 0;
  idle();
}

void fail(const char *reason) {
  print("FAILED: ");
  print(reason);
  print("\n");
  power_off();
}
