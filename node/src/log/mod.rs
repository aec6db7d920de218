//! A node's side of the log: joining it, following it, and deciding its records.

mod follow;
mod locate;
mod past;
mod window;

pub(crate) use follow::{Follower, Synced, follow, join};
pub(crate) use locate::{another_history, batch_holding, past_the_end, point_at, retained_point};
pub(crate) use past::{Past, past, past_read, past_read_until};
pub(crate) use window::{Decided, Fit, Window};

/// The bytes of log asked of the repository at a time.
pub(crate) const PAGE_BYTES: u32 = 2 << 20;
