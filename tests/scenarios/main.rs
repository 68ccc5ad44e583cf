//! The real binary, over real sockets.

mod harness;

mod bad_input;
mod clean;
mod command_line;
mod configuration;
mod controls;
mod differential;
mod disk;
mod disk_faults;
mod external;
mod files;
mod fills;
mod forwarding;
mod headers;
mod invalidation;
mod keys;
mod lifecycle;
mod memory;
mod origins;
mod protocol;
mod ranges;
mod revalidation;
mod routes;
mod slices;
mod stale;
mod storing;
mod uploads;
mod variants;
