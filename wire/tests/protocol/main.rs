//! Seeded properties of the wire protocol.

mod batches;
mod damage;
mod generate;
mod round_trips;

use proptest::test_runner::{Config, RngSeed};

fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x726f_7461),
        failure_persistence: None,
        ..Config::default()
    }
}
