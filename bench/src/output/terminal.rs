//! A document as plain text.

use comfy_table::presets::ASCII_FULL_CONDENSED;
use comfy_table::{CellAlignment, Table};

use super::words::printable;
use super::{Block, Sheet};

pub fn render(blocks: &[Block]) -> String {
    let text = |block: &Block| match block {
        Block::Heading(title) => Some(format!("\n== {}", printable(title))),
        Block::Table(sheet) => Some(table(sheet)),
        Block::Note(name, text) => {
            Some(format!("{:11} {}", printable(name) + ":", printable(text)))
        }
        Block::Chart(_) | Block::Details(..) => None,
    };
    let lines: Vec<_> = blocks.iter().filter_map(text).collect();
    lines.join("\n").trim_start().to_owned()
}

fn table(sheet: &Sheet) -> String {
    let cells = |row: &Vec<String>| Vec::from_iter(row.iter().map(|cell| printable(cell)));
    let mut table = Table::new();
    table
        .load_style(ASCII_FULL_CONDENSED)
        .set_header(cells(&sheet.header));
    table.add_rows(sheet.rows.iter().map(cells));
    for column in table.column_iter_mut().skip(sheet.word_columns) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.to_string()
}
