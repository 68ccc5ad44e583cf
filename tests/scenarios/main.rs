//! The real binary, over real sockets.

mod harness;

mod bad_input;
mod clean;
mod command_line;
mod controls;
mod disk;
mod disk_faults;
mod external;
mod fills;
mod forwarding;
mod invalidation;
mod keys;
mod lifecycle;
mod memory;
mod origins;
mod protocol;
mod ranges;
mod revalidation;
mod slices;
mod stale;
mod storing;
mod uploads;
mod variants;
