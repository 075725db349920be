//! libFuzzer's way into the target that `ROTA_FUZZ_TARGET` names. `./run` builds and starts it.

#![no_main]

#[path = "../../tests/decoders/targets/mod.rs"]
mod targets;

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use self::targets::Target;

static TARGET: LazyLock<Target> =
    LazyLock::new(|| Target::named(&env::var("ROTA_FUZZ_TARGET").unwrap_or_default()));

fn plant_seeds() {
    if let Some(corpus) = env::var_os("ROTA_FUZZ_CORPUS") {
        for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
            let path = Path::new(&corpus).join(format!("seed-{number}"));
            fs::write(&path, seed).unwrap_or_else(|cause| panic!("cannot write {path:?}: {cause}"));
        }
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
