//! Starts real servers on loopback, for tests and benchmarks, and stops them when dropped.
//!
//! A server that is missing or does not come up is a panic, never a skipped test.

mod postgres;
mod process;
mod redis;

pub use postgres::Postgres;
pub use process::{Process, free_port};
pub use redis::Redis;
