//! The libFuzzer entry point for the decoder that `FUZZ_TARGET` names. `scripts/fuzz` builds and runs it.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use ordino_tests::decoders::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|target| target.name)))
});

fn write_seed_corpus() {
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("{}/seed-{number}", env::var("FUZZ_CORPUS").unwrap()), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_seed_corpus(), |input: &[u8]| (TARGET.check)(input));
