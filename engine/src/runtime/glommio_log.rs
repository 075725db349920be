//! Passes on glommio's warnings, which it gives to the `log` crate.

use std::sync::Once;

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Forwarder;

/// Does nothing in a program that has a logger of its own.
pub(super) fn forward() {
    if log::set_logger(&Forwarder).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

impl Log for Forwarder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= Level::Warn
    }

    fn log(&self, record: &Record<'_>) {
        static UNREGISTERED: Once = Once::new();
        let message = record.args().to_string();
        if message.contains("registering buffers") {
            UNREGISTERED.call_once(|| {
                tracing::warn!(
                    "cannot register io_uring buffers, and going on without them; the likely cause \
                     is the limit on locked memory (`ulimit -l`)"
                );
            });
        } else {
            tracing::debug!("{}: {message:?}", record.target());
        }
    }

    fn flush(&self) {}
}
