//! Checks two promises about later releases: they open the data that this release stored, and their `.proto`
//! files only add to this release's.

mod etcd;
mod fixtures;
mod protos;
mod tools;

/// Whether `scripts/make-fixtures` is running these tests. If so, they record any new fixtures before checking.
fn is_recording() -> bool {
    std::env::var_os("MAKE_FIXTURES").is_some()
}
