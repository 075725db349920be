//! Reports, as people and programs read them.
//!
//! The terminal and the HTML page show one document of [`Block`]s, which holds plain text. Each
//! escapes it in its own way.

pub mod chart;
mod conditions;
mod document;
mod files;
mod html;
mod nodes;
mod plots;
mod terminal;
pub mod words;

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use serde::Serialize;

use self::chart::Chart;
pub use self::files::check_paths;
use crate::analysis::{self, Curve};
use crate::args::Common;
use crate::paper::{self, Ratio};
use crate::report::{FORMAT, Report};

#[derive(Clone, Debug)]
pub enum Block {
    Heading(String),
    Table(Sheet),
    /// A sentence or two, under a short name.
    Note(String, String),
    /// The terminal leaves it out.
    Chart(Chart),
    /// The terminal leaves these out, and the page folds them under a title.
    Details(String, Vec<Block>),
}

#[derive(Clone, Debug)]
pub struct Sheet {
    /// How many columns, from the left, hold words. The rest hold figures.
    word_columns: usize,
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Sheet {
    pub fn new<'a>(word_columns: usize, header: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            word_columns,
            header: header.into_iter().map(str::to_owned).collect(),
            rows: Vec::new(),
        }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = String>) {
        self.rows.push(row.into_iter().collect());
    }

    /// Drops the columns in which no row has anything.
    fn trimmed(mut self) -> Self {
        for column in (0..self.header.len()).rev() {
            if self.rows.iter().all(|row| row[column].is_empty()) {
                for cells in self.rows.iter_mut().chain([&mut self.header]) {
                    cells.remove(column);
                }
                self.word_columns -= usize::from(column < self.word_columns);
            }
        }
        self
    }
}

/// What `--json` prints.
#[derive(Serialize)]
struct Results<'a> {
    format: u32,
    /// The median run, if all are of one system under one load.
    #[serde(flatten)]
    median: Option<&'a Report>,
    series: &'a [Curve<'a>],
    paper: &'a [Ratio],
    /// Every run in the order of measuring.
    runs: &'a [Report],
}

/// Prints the results, and writes the files that were asked for.
pub fn publish(reports: &[Report], common: &Common) -> Result<()> {
    if reports.is_empty() {
        return Ok(());
    }
    let curves = analysis::curves(reports);
    let ratios = paper::ratios(&curves);
    let warnings = conditions::warnings(reports);
    warnings.iter().for_each(warn);
    let blocks = document::blocks(reports, &curves, &ratios);
    let text = match common.json {
        false => terminal::render(&blocks),
        true => serde_json::to_string_pretty(&Results {
            format: FORMAT,
            median: match &curves[..] {
                [only] if only.points.len() == 1 => Some(only.points[0].run()),
                _ => None,
            },
            series: &curves,
            paper: &ratios,
            runs: reports,
        })?,
    };
    let printed = match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the results to standard output"),
    };
    files::write(common, reports, &warnings, &blocks).and(printed)
}

pub fn warn(message: impl Display) {
    diagnose("warning", &message);
}

/// Writes to standard error. The message may quote a file or another program, over several lines.
pub fn diagnose(level: &str, message: &dyn Display) {
    let lines: Vec<_> = message.to_string().lines().map(words::printable).collect();
    let _ = writeln!(io::stderr(), "{level}: {}", lines.join("\n"));
}
