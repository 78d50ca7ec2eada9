// What the guest can do. `count` comes from the command line, and is 0 if it is not there.
#pragma once
#include "machine.h"

void demo(void);
void exercise_disk(u64 count, bool show_progress);
void churn_memory(void);
void follow_events(void);
void time_round_trips(u64 count);
