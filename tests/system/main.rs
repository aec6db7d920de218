//! Whole-system tests, on real processes and real stores.

mod adapters;
mod anomalies;
mod api;
mod calls;
mod client;
mod cluster;
mod command_line;
mod config;
mod contention;
mod embedded;
mod failures;
mod isolation;
mod link;
mod lock;
mod postgres;
mod redis;
mod stream;
mod support;
