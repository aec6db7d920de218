//! A program that uses every public Rust item of release `b79d101`, with its exact types.
//!
//! The check is that it compiles, so `main` calls nothing. Never change a line to make it compile: that
//! would be a break for users too. Add the items of each new release.

#![allow(dead_code, reason = "the functions are compiled and never run")]

/// Compiles only if each of the types has the traits.
macro_rules! implements {
    ($($kind:ty),+ : $($traits:tt)+) => {{
        fn has<T: $($traits)+>() {}
        $(has::<$kind>();)+
    }};
}

#[macro_use]
mod common;
mod client;
mod node;
mod repository;
mod stm;

/// Compiles only if the future can move between threads.
fn send<F: Future + Send>(future: F) -> F {
    future
}

fn main() {}
