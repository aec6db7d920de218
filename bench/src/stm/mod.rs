//! The papers' workloads, on the STM alone. Each workload runs once with the defaults and, with `--variants`,
//! once with each option.

pub mod array;
pub mod bank;
pub mod lee;
mod list;
pub mod sets;
mod skip_list;
mod tree;

use std::time::Duration;

use anyhow::Result;
use ordino_stm::contention::{Aggressive, Fair, Karma, Priority};
use ordino_stm::{Isolation, Layout, Options, Transaction};
use rand::prelude::*;

use crate::report::Report;

/// How to run a workload.
#[derive(Clone, Copy)]
pub struct Run {
    pub duration: Duration,
    pub threads: usize,
    /// Whether to run the workload with each of the STM's options too.
    pub variants: bool,
    /// Whether to run other STMs too, if the workload supports them.
    pub peers: bool,
}

/// The STM with one option on.
#[derive(Clone, Copy)]
pub struct Variant {
    name: &'static str,
    options: Options<'static>,
    layout: Layout,
    /// Whether the variant uses snapshot isolation. If so, the workload itself must prevent write skew.
    is_snapshot: bool,
}

impl Variant {
    fn new(name: &'static str, options: Options<'static>) -> Self {
        Self { name, options, layout: Layout::Adaptive, is_snapshot: false }
    }

    /// Returns the result, and the number of aborts.
    fn run<'env, R>(
        &self,
        mut body: impl for<'t> FnMut(&mut Transaction<'t, 'env>) -> R,
    ) -> (R, u64) {
        let mut runs = 0;
        let result = self.options.run(|txn| {
            runs += 1;
            body(txn)
        });
        (result, runs - 1)
    }
}

impl Run {
    fn each_variant(&self) -> impl Iterator<Item = Variant> {
        let plain = Options::new();
        let all = [
            Variant::new("ordino", plain),
            Variant::new("ordino-lock", plain.global_lock()),
            Variant { layout: Layout::Extended, ..Variant::new("ordino-extended", plain) },
            Variant {
                is_snapshot: true,
                ..Variant::new("ordino-snapshot", plain.isolation(Isolation::Snapshot))
            },
            Variant::new("ordino-lazy", plain.lazy_snapshot()),
            Variant::new("ordino-aggressive", plain.manager(&Aggressive)),
            Variant::new("ordino-priority", plain.manager(&Priority)),
            Variant::new("ordino-fair", plain.manager(&Fair)),
            Variant::new("ordino-karma", plain.manager(&Karma)),
        ];
        all.into_iter().take(if self.variants { all.len() } else { 1 })
    }

    fn on_each_variant(&self, run: impl Fn(Variant) -> Result<Report>) -> Result<Vec<Report>> {
        self.each_variant().map(run).collect()
    }

    /// A state for each thread.
    fn states<S>(&self, state: impl Fn(usize) -> S) -> Vec<Padded<S>> {
        (0..self.threads)
            .map(|n| Padded { rng: SmallRng::seed_from_u64(n as u64), own: state(n) })
            .collect()
    }
}

/// One thread's state, on cache lines of its own.
#[repr(align(128))]
struct Padded<S> {
    rng: SmallRng,
    own: S,
}
