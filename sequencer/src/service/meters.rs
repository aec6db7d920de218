//! What a sequencer reports to the process's `metrics` recorder.

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

const TAKEOVERS: &str = "ordino_sequencer_takeovers_total";

pub(super) struct Meters {
    pub(super) leading: Gauge,
    pub(super) batches: Counter,
    pub(super) records: Counter,
    /// The takeovers from a leader that had died, and from a leader whose lease had run out.
    pub(super) early_takeovers: Counter,
    pub(super) late_takeovers: Counter,
}

impl Meters {
    pub(super) fn new() -> Self {
        describe_gauge!("ordino_sequencer_leading", "1 while this sequencer holds the lease");
        describe_counter!("ordino_sequencer_batches_total", "Appends to the log");
        describe_counter!("ordino_sequencer_records_total", "Records in those appends");
        describe_counter!(TAKEOVERS, "Times that this sequencer took the lease from another");
        Self {
            early_takeovers: counter!(TAKEOVERS, "cause" => "died"),
            late_takeovers: counter!(TAKEOVERS, "cause" => "lease"),
            leading: gauge!("ordino_sequencer_leading"),
            batches: counter!("ordino_sequencer_batches_total"),
            records: counter!("ordino_sequencer_records_total"),
        }
    }
}
