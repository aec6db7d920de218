//! What a sequencer reports to the process's `metrics` recorder.

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

pub(super) struct Meters {
    pub(super) leading: Gauge,
    pub(super) batches: Counter,
    pub(super) records: Counter,
}

impl Meters {
    pub(super) fn new() -> Self {
        describe_gauge!("ordino_sequencer_leading", "1 while this sequencer holds the lease");
        describe_counter!("ordino_sequencer_batches_total", "Appends to the log");
        describe_counter!("ordino_sequencer_records_total", "Records in those appends");
        Self {
            leading: gauge!("ordino_sequencer_leading"),
            batches: counter!("ordino_sequencer_batches_total"),
            records: counter!("ordino_sequencer_records_total"),
        }
    }
}
