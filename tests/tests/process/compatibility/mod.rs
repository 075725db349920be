//! What format version 1 wrote and said, which every later release must understand.

mod contents;
mod data;
mod exchange;
mod layouts;

use std::path::{Path, PathBuf};

/// A fixture's path. With `ROTA_BLESS` set, `record` makes one that is missing, and never replaces any.
fn fixture(name: &str, record: impl FnOnce(&Path)) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
    let path = path.join(name);
    if !path.exists() && std::env::var_os("ROTA_BLESS").is_some() {
        record(&path);
    }
    assert!(path.exists(), "{path:?} is missing");
    path
}
