//! Seeded runs of the fuzz targets. `tests/fuzz/run` drives the same targets by coverage.

mod targets;

use fastrand::Rng;

use self::targets::Target;

/// Changes a few bytes, often to the values that offsets and lengths go wrong at.
fn mutate(seed: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..bytes.len());
        let rest = &mut bytes[at..];
        match rng.u8(..6) {
            0 => rest.iter_mut().take(8).for_each(|byte| *byte = 0xff),
            1 => rest.iter_mut().take(4).for_each(|byte| *byte = 0),
            2 => rest[0] = rest[0].wrapping_add(1),
            3 => rest[0] = rng.u8(..8),
            _ => rest[0] = rng.u8(..),
        }
    }
    bytes
}

/// Were a checksum left wrong, next to nothing would be accepted.
fn try_mutants(name: &str, count: usize) {
    let (target, mut rng) = (Target::named(name), Rng::with_seed(1));
    let seeds = (target.seeds)();
    let mutants = seeds.iter().cycle().take(count);
    let accepted = mutants
        .filter(|seed| (target.run)(&mutate(seed, &mut rng)))
        .count();
    println!("{name}: {accepted} of {count} accepted");
    assert!((count / 10..count).contains(&accepted));
}

#[test]
fn frames() {
    try_mutants("frames", 5000);
}

#[test]
fn batches() {
    try_mutants("batches", 2000);
}

#[test]
fn redis() {
    try_mutants("redis", 5000);
}

#[test]
fn segments() {
    try_mutants("segments", 300);
}

#[test]
fn index() {
    try_mutants("index", 100);
}

#[test]
fn snapshots() {
    try_mutants("snapshots", 100);
}

#[test]
fn records() {
    try_mutants("records", 200);
}

#[test]
fn directories_with_no_edit_are_accepted() {
    for name in ["segments", "records"] {
        for specimen in 0..3 {
            assert!((Target::named(name).run)(&[specimen]), "{name} {specimen}");
        }
    }
}
