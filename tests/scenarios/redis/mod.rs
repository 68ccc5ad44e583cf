//! Redis as it is run in earnest: with replicas that take over, sentinels, clusters and TLS.

mod cluster;
mod failover;
mod fleet;
mod relay;
mod sentinel;
mod tls;
