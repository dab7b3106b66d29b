"""One file for each constraint. Each states itself in the primitives of an `Instance`."""
