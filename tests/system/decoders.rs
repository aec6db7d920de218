//! Runs the fuzz targets on inputs from a fixed seed: valid inputs with a few bytes changed, and random bytes.

use ordino_tests::decoders::TARGETS;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

fn edited(mut input: Vec<u8>, edits: Vec<(Index, usize, Vec<u8>)>) -> Vec<u8> {
    for (place, removed, added) in edits {
        let start = place.index(input.len() + 1);
        input.splice(start..input.len().min(start + removed), added);
    }
    input
}

#[test]
fn every_decoder_holds_on_damaged_input() {
    for target in TARGETS {
        let byte = prop_oneof![any::<u8>(), select(vec![0, 1, 0x7f, 0x80, 0xff, b'\\', b'"'])];
        let edit = (any::<Index>(), 0..3usize, prop::collection::vec(byte, 0..3));
        let damaged = (select((target.seeds)()), prop::collection::vec(edit, 0..4))
            .prop_map(|(seed, edits)| edited(seed, edits));
        let (rng_seed, failure_persistence) = (RngSeed::Fixed(1), None);
        let config = Config { cases: 4000, rng_seed, failure_persistence, ..Config::default() };
        let held = TestRunner::new(config).run(
            &prop_oneof![9 => damaged, 1 => any::<Vec<u8>>()],
            |input| {
                (target.check)(&input);
                Ok(())
            },
        );
        held.unwrap_or_else(|failure| panic!("{}: {failure}", target.name));
    }
}
