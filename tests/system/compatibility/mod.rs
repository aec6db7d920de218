//! The two promises to later releases: stored data opens, and the `.proto` files only grow.

mod fixtures;
mod protos;

/// Whether `scripts/make-fixtures` is running these tests, to record first what is new.
fn is_recording() -> bool {
    std::env::var_os("MAKE_FIXTURES").is_some()
}
