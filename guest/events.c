// Hot-plug, by the registers that the monitor's AML would use (docs/hotplug.md).
#include "disk.h"
#include "programs.h"

enum { NOTICE = 0x610, EJECT = 0x61c, EVENT_LINE = 5 };
enum { FIRST_CPU = 0x100, FIRST_MODULE = 0x200, POWER_BUTTON = 0x300, GENERATION = 0x301 };
enum { DEVICE_CHECK = 1, EJECT_REQUEST = 3 };
enum { GENERATION_ID = 0xff000 };

static void try_disk(u32 slot) {
  forget_device(BLOCK);
  if (pci_probe(slot) != BLOCK) return;
  disk_open();
  disk_write(1, slot);
  disk_verify(1, slot);
}

// Wakes a processor in real mode, where all that it does is say so and halt.
static void try_processor(u32 id) {
  enum { COMMAND = 0x300, DESTINATION = 0x310, INIT = 0x4500, START_UP = 0x4600 };
  enum { TRAMPOLINE = 0x8000, AWAKE = 0x9000 };
  // incb AWAKE; hlt
  REGISTER(u64, TRAMPOLINE) = 0xf4ull << 32 | (u64)AWAKE << 16 | 0x06fe;
  REGISTER(u8, AWAKE) = 0;
  REGISTER(u32, LOCAL_APIC + DESTINATION) = id << 24;
  REGISTER(u32, LOCAL_APIC + COMMAND) = INIT;
  REGISTER(u32, LOCAL_APIC + COMMAND) = START_UP | TRAMPOLINE >> 12;
  while (!REGISTER(u8, AWAKE)) continue;
}

// Ejects whatever it is asked to, and returns at the power button.
void follow_events(void) {
  route_interrupt_line(EVENT_LINE, EVENT_VECTOR, true);
  print_count("generation: ", REGISTER(u64, GENERATION_ID));
  for (;;) {
    u32 notice = in32(NOTICE), socket = notice >> 8;
    if (!notice) {
      wait_for_interrupt();
      // The line is still high, so this leaves one more interrupt pending, which is harmless.
      end_interrupt();
    } else if (socket == POWER_BUTTON) {
      return;
    } else if (socket == GENERATION) {
      print_count("generation: ", REGISTER(u64, GENERATION_ID));
    } else if ((u8)notice == DEVICE_CHECK) {
      if (socket < FIRST_CPU)
        try_disk(socket);
      else if (socket < FIRST_MODULE)
        try_processor(socket - FIRST_CPU);
      print_count("arrived: ", socket);
    } else if ((u8)notice == EJECT_REQUEST) {
      out32(EJECT, socket);
      print_count("ejected: ", socket);
    }
  }
}
