// The processor, the interrupt controllers, the UART and the power switch.
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;

#define PACKED __attribute__((packed))
#define ALIGNED(bytes) __attribute__((aligned(bytes)))
#define REGISTER(type, address) (*(volatile type *)(uintptr_t)(address))

#define LOCAL_APIC 0xfee00000u
// Every device shares one vector: the guest waits for one request at a time.
enum { DEVICE_VECTOR = 0x30, EVENT_VECTOR };

static inline void out8(u16 port, u8 value) {
  __asm__ volatile("outb %0, %1" : : "a"(value), "Nd"(port));
}

static inline void out32(u16 port, u32 value) {
  __asm__ volatile("outl %0, %1" : : "a"(value), "Nd"(port));
}

static inline u8 in8(u16 port) {
  u8 value;
  __asm__ volatile("inb %1, %0" : "=a"(value) : "Nd"(port));
  return value;
}

static inline u32 in32(u16 port) {
  u32 value;
  __asm__ volatile("inl %1, %0" : "=a"(value) : "Nd"(port));
  return value;
}

static inline u64 ticks(void) { return __builtin_ia32_rdtsc(); }

// x86 keeps stores in order, so only the compiler has to be held back.
static inline void barrier(void) { __asm__ volatile("" : : : "memory"); }

void interrupts_init(void);
void route_interrupt_line(u32 line, u8 vector, bool level_triggered);
void wait_for_interrupt(void);
void end_interrupt(void);

void print(const char *text);
// Prints `text`, `value` and a newline.
void print_count(const char *text, u64 value);

_Noreturn void idle(void);
_Noreturn void power_off(void);
_Noreturn void reboot(void);
_Noreturn void triple_fault(void);
// Says why, and powers off.
_Noreturn void fail(const char *reason);
