//! Whole-system tests, on real processes and real stores.

mod adapters;
mod anomalies;
mod api;
mod calls;
mod cluster;
mod command_line;
mod config;
mod embedded;
mod failures;
mod link;
mod postgres;
mod redis;
mod support;
