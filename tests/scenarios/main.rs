//! The real binary, over real sockets.

mod harness;

mod access_logs;
mod admin;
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
mod pools;
mod protocol;
mod purges;
mod ranges;
mod reloads;
mod revalidation;
mod routes;
mod slices;
mod stale;
mod storing;
mod uploads;
mod variants;
