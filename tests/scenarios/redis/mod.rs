//! Redis as it is run in earnest: with replicas that take over.

mod failover;
mod fleet;
mod relay;
