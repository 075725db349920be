//! The page, the charts and the histogram log.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use rustix::fs::Access;

use super::{Block, html, words};
use crate::args::Common;
use crate::load::Kind;
use crate::report::{Interval, Report};

/// Fails before anything is measured if the results could not be saved afterwards.
pub fn check_paths(common: &Common) -> Result<()> {
    for (flag, path, wanted) in [
        ("--html", &common.html, "file"),
        ("--hlog", &common.hlog, "file"),
        ("--charts", &common.charts, "directory"),
    ] {
        let Some(path) = path else { continue };
        let whole = std::path::absolute(path)?;
        let (target, fits) = match whole.exists() {
            true => (&*whole, whole.is_dir() == (wanted == "directory")),
            false => whole
                .parent()
                .map_or((&*whole, false), |parent| (parent, parent.is_dir())),
        };
        ensure!(
            fits && rustix::fs::access(target, Access::WRITE_OK).is_ok(),
            "cannot write {flag} {path:?}; name a {wanted} in a directory that exists and is \
             writable"
        );
    }
    ensure!(
        common.html.is_none() || common.html != common.hlog,
        "--html and --hlog name the same file"
    );
    Ok(())
}

pub fn write(
    common: &Common,
    reports: &[Report],
    warnings: &[String],
    blocks: &[Block],
) -> Result<()> {
    if let Some(path) = &common.html {
        save(path, html::render(warnings, blocks).as_bytes())?;
    }
    if let Some(path) = &common.hlog {
        save(path, &histogram_log(reports)?)?;
    }
    if let Some(dir) = &common.charts {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
        for block in blocks {
            if let Block::Chart(chart) = block {
                save(
                    &dir.join(slug(&chart.title) + ".svg"),
                    chart.svg().as_bytes(),
                )?;
            }
        }
    }
    Ok(())
}

fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    fs::write(path, bytes).with_context(|| format!("cannot write {path:?}"))
}

/// Letters, digits and hyphens, which are safe as a file's name and as a tag.
fn slug(text: &str) -> String {
    let text = text.to_lowercase().replace('*', "-star");
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("-")
}

/// Each series, load and kind of latency has a tag. Saved results have one interval for each run.
fn histogram_log(reports: &[Report]) -> Result<Vec<u8>> {
    let starts = reports.iter().map(|report| report.started_unix_seconds);
    let base_seconds = starts.fold(f64::INFINITY, f64::min);
    let base = SystemTime::UNIX_EPOCH + Duration::from_secs_f64(base_seconds);
    let (mut bytes, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("[Histogram log format version 1.3]")
        .add_comment("Values are nanoseconds, and Interval_Max is milliseconds")
        .with_start_time(base)
        .with_base_time(base)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut bytes, &mut serializer)?;
    for report in reports {
        let settings = &report.settings;
        let whole = [Kind::Write, Kind::Read, Kind::Delivery].map(|kind| Interval {
            start: Duration::ZERO,
            length: Duration::from_secs_f64(report.duration_seconds),
            kind,
            latencies: report.latencies_where(|its, _| its == kind),
        });
        let intervals = if report.intervals.is_empty() {
            &whole[..]
        } else {
            &report.intervals
        };
        let began = Duration::from_secs_f64(report.started_unix_seconds - base_seconds);
        let experiment = settings.experiment.as_deref().unwrap_or_default();
        let (label, size) = (&settings.label, words::size(settings.size_bytes));
        let load = settings.load.to_string().replace(',', "");
        for interval in intervals.iter().filter(|it| it.latencies.count() > 0) {
            let tag = slug(&format!(
                "{experiment} {label} {size} {load} {:?}",
                interval.kind
            ));
            let (histogram, start) = (interval.latencies.histogram(), began + interval.start);
            log.write_histogram(histogram, start, interval.length, Tag::new(&tag))?;
        }
    }
    Ok(bytes)
}
