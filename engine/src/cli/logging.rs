//! Where the log goes, and in what form.

use tracing::level_filters::LevelFilter;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

/// Logs at the level that `RUST_LOG` names, or else at `default`.
pub(super) fn log_to_stderr(default: LevelFilter, format: LogFormat) {
    let level = std::env::var("RUST_LOG").ok();
    let level = level.filter(|level| !level.is_empty());
    let level = level.and_then(|level| level.parse().ok());
    let logger = tracing_subscriber::fmt()
        .with_max_level(level.unwrap_or(default))
        .with_target(false)
        .with_writer(std::io::stderr)
        // Its report of a closed standard error would panic.
        .log_internal_errors(false);
    // A program that has `rota` built in may have a subscriber of its own.
    let _ = match format {
        LogFormat::Text => logger.try_init(),
        LogFormat::Json => logger.json().flatten_event(true).try_init(),
    };
}
