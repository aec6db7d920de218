//! The `Watch` call. One stream carries many watchers.
//!
//! A watcher is *live* or *behind*. The node has one [`Hub`], which follows the log and posts each change to the
//! streams of the live watchers that it concerns. A stream reads the log itself for its watchers that are behind:
//! those that start in the past, and those that the hub has dropped because their client was too slow.
//!
//! # Invariants
//!
//! 1. Each watcher has a revision, `next`. It has been given every event below that revision, and none from it on.
//! 2. A watcher joins the hub only if the hub has posted nothing from `next` on. When the hub drops a watcher, it
//!    says what `next` has become, after the changes that it has posted.
//! 3. Progress is reported only for live watchers, and only when nothing is waiting to be sent. So it never overtakes
//!    an event.

mod catch_up;
mod cursor;
mod hub;
mod mailbox;
mod stream;
mod task;
mod watcher;

pub(crate) use self::hub::Hub;
