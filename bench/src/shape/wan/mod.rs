//! Round trips between regions, from a table as a spreadsheet saves it.
//!
//! A header names the regions, and each row starts with one. Half the table is enough. Titles, notes,
//! totals and blank rows or columns are passed over.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::output;

const PAPER: &str = include_str!("paper.csv");
const FILE_BYTES_MAX: u64 = 1 << 20;
const ROUND_TRIP_MS_MAX: f64 = 3_600_000.0;

#[derive(Debug, PartialEq)]
pub struct Wan {
    pub regions: Vec<String>,
    /// From each region to each.
    pub round_trip_ms: Vec<Vec<f64>>,
}

/// A line's number, and its cells.
type Row = (u64, Vec<String>);

impl Wan {
    /// The paper's five regions, or else a file's.
    pub fn load(source: &Path) -> Result<Self> {
        if source.as_os_str().eq_ignore_ascii_case("paper") {
            return Self::parse(PAPER.as_bytes());
        }
        let read = || {
            let mut bytes = Vec::new();
            (File::open(source)?.take(FILE_BYTES_MAX)).read_to_end(&mut bytes)?;
            ensure!((bytes.len() as u64) < FILE_BYTES_MAX, "it is over 1 MiB");
            Self::parse(&bytes)
        };
        read().with_context(|| format!("--wan takes `paper` or a CSV file; cannot use {source:?}"))
    }

    pub fn place_of(&self, region: &str) -> Option<usize> {
        self.regions.iter().position(|name| is_same(name, region))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        let readings = [b',', b'|', b';', b'\t'].map(|delimiter| rows(&text, delimiter));
        let numbers = |rows: &&Vec<Row>| rows.iter().filter(|row| has_numbers(row)).count();
        let rows = readings.iter().max_by_key(numbers).expect("there are four");
        let first_header = rows.iter().position(|row| !has_numbers(row));
        let start = first_header.and_then(|at| Some(at + rows[at..].iter().position(has_numbers)?));
        let start = start.context(
            "it has no header that names the regions, with a row of round trips for each below",
        )?;
        let (above, below) = rows.split_at(start);
        // A title or a row of units may be above too, and names none of the rows.
        let names_a_row = |name: &&String| below.iter().any(|(_, cells)| cells.contains(name));
        let headers = above.iter().filter(|row| !has_numbers(row));
        let header = headers.max_by_key(|(_, cells)| {
            cells
                .iter()
                .filter(|it| !is_blank(it))
                .filter(names_a_row)
                .count()
        });
        Self::from_rows(&header.expect("one was found").1, below)
    }

    fn from_rows(header: &[String], rows: &[Row]) -> Result<Self> {
        let is_name = |cell: &String| !is_blank(cell) && milliseconds(cell).is_err();
        let corner = rows[0].1.iter().position(is_name);
        let corner = corner.with_context(|| format!("line {} names no region", rows[0].0))?;
        let name_of = |cells: &[String]| cells.get(corner).cloned().unwrap_or_default();
        // A sheet that is printed in pages repeats its header.
        let is_region = |(_, cells): &&Row| cells != header && !is_summary(&name_of(cells));
        let rows: Vec<_> = rows.iter().filter(is_region).collect();
        // Nor is a column of remarks a region's: it has no number, and no row has its name.
        let is_passed_over = |column: usize| {
            let Some(name) = header.get(column).filter(|name| !name.is_empty()) else {
                return column == corner;
            };
            let has_number =
                |cells: &[String]| cells.get(column).is_some_and(|it| milliseconds(it).is_ok());
            let mut rows = rows.iter();
            column == corner
                || is_summary(name)
                || !rows.any(|(_, cells)| has_number(cells) || is_same(&name_of(cells), name))
        };
        let name = |(column, name): (usize, &String)| {
            if is_passed_over(column) {
                String::new()
            } else {
                name.clone()
            }
        };
        let columns: Vec<_> = header.iter().enumerate().map(name).collect();
        let mut wan = Self {
            regions: Vec::new(),
            round_trip_ms: Vec::new(),
        };
        for (line, cells) in &rows {
            let name = name_of(cells);
            ensure!(!name.is_empty(), "line {line} names no region");
            ensure!(
                wan.place_of(&name).is_none(),
                "line {line} repeats {name:?}"
            );
            wan.regions.push(name);
        }
        for (place, name) in columns.iter().enumerate().filter(|(_, it)| !it.is_empty()) {
            let repeated = columns[..place].iter().any(|other| is_same(other, name));
            ensure!(!repeated, "the header repeats {name:?}");
            if wan.place_of(name).is_none() {
                wan.regions.push(name.clone());
            }
        }
        let count = wan.regions.len();
        ensure!(count <= 100, "it has {count} regions; the most is 100");

        let mut given = vec![vec![None; count]; count];
        for (from, (line, cells)) in rows.iter().enumerate() {
            let filled = cells.iter().enumerate().filter(|(_, cell)| !is_blank(cell));
            for (column, cell) in filled.filter(|(column, _)| !is_passed_over(*column)) {
                let to = columns.get(column).and_then(|name| wan.place_of(name));
                let to = to.with_context(|| format!("line {line}: no region heads {cell:?}"))?;
                given[from][to] = Some(milliseconds(cell).with_context(|| format!("line {line}"))?);
            }
        }
        let between = |from: usize, to: usize| {
            let ms = (from == to).then_some(0.0).or(given[from][to]);
            ms.or(given[to][from]).with_context(|| {
                let (from, to) = (&wan.regions[from], &wan.regions[to]);
                format!("it has no round trip between {from:?} and {to:?}")
            })
        };
        let row = |from| (0..count).map(|to| between(from, to)).collect();
        wan.round_trip_ms = (0..count).map(row).collect::<Result<_>>()?;
        Ok(wan)
    }
}

pub fn is_same(region: &str, other: &str) -> bool {
    region.trim().to_lowercase() == other.trim().to_lowercase()
}

fn decode(bytes: &[u8]) -> Result<String> {
    ensure!(
        !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xd0\xcf\x11\xe0"),
        "it is a workbook; save the sheet as CSV"
    );
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [_, 0, ..]) => UTF_16LE,
        (None, [0, ..]) => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        // The numbers are the same in every code page.
        _ => {
            output::warn("the file of --wan is not UTF-8; its names are read as Windows-1252");
            WINDOWS_1252
        }
    };
    let (text, malformed) = encoding.decode_with_bom_removal(bytes);
    ensure!(
        !malformed && !text.contains('\0'),
        "it is not text in {}; save it as CSV in UTF-8",
        encoding.name()
    );
    Ok(text.replace(['\u{feff}', '\u{200b}', '\x1a'], ""))
}

/// The rows that have two cells or more. Any other is a title, a note or blank.
fn rows(text: &str, delimiter: u8) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter);
    let records = reader.from_reader(text.as_bytes()).into_records().flatten();
    let row = |record: csv::StringRecord| {
        let cell = |cell: &str| {
            let words: Vec<_> = cell.trim().trim_matches('"').split_whitespace().collect();
            words.join(" ")
        };
        let line = record.position().map_or(0, csv::Position::line);
        (line, record.iter().map(cell).collect::<Vec<_>>())
    };
    let is_table = |(_, cells): &Row| filled(cells).count() > 1 && !cells[0].starts_with('#');
    records.map(row).filter(is_table).collect()
}

fn filled(cells: &[String]) -> impl Iterator<Item = &String> {
    cells.iter().filter(|cell| !cell.is_empty())
}

fn has_numbers((_, cells): &Row) -> bool {
    filled(cells).skip(1).any(|cell| milliseconds(cell).is_ok())
}

fn is_summary(name: &str) -> bool {
    let names = [
        "total", "sum", "average", "avg", "mean", "median", "min", "max",
    ];
    names.contains(&name.to_lowercase().as_str())
}

fn is_blank(cell: &str) -> bool {
    let marks = ["", "-", "--", "–", "—", "x", "n/a", "na", "#n/a", "null"];
    marks.contains(&cell.to_lowercase().as_str())
}

fn milliseconds(cell: &str) -> Result<f64> {
    let text = cell.to_lowercase();
    let (number, scale) = match (text.strip_suffix("ms"), text.strip_suffix('s')) {
        (Some(number), _) => (number.trim(), 1.0),
        (_, Some(number)) => (number.trim(), 1e3),
        _ => (text.as_str(), 1.0),
    };
    if let Some((whole, part)) = number.split_once(',')
        && (whole.len(), part.len()) == (1, 3)
        && whole != "0"
    {
        bail!("{cell:?} may be {whole}{part} or {whole}.{part}; write one of those");
    }
    let ms = number.replace(',', ".").parse().map(|ms: f64| ms * scale);
    (ms.ok().filter(|ms| (0.0..=ROUND_TRIP_MS_MAX).contains(ms)))
        .ok_or_else(|| anyhow!("{cell:?} is not a round trip in milliseconds, such as 51.5"))
}

#[cfg(test)]
mod tests;
