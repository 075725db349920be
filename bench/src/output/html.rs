//! A document as one page, which has no script and loads nothing.

use super::words::printable;
use super::{Block, Sheet};

const STYLE: &str = include_str!("report.css");

pub fn render(warnings: &[String], blocks: &[Block]) -> String {
    let link = |(place, block): (usize, &Block)| match block {
        Block::Heading(title) => Some(format!("<a href=\"#s{place}\">{}</a>\n", escape(title))),
        _ => None,
    };
    let links: String = blocks.iter().enumerate().filter_map(link).collect();
    let warning =
        |text: &String| format!("<p class=\"warning\"><b>warning</b>{}</p>\n", escape(text));
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>rota-bench</title>\n<style>\n{STYLE}</style>\n\
         <h1>rota-bench</h1>\n<nav>\n{links}</nav>\n{}{}</html>\n",
        String::from_iter(warnings.iter().map(warning)),
        body(blocks)
    )
}

/// Text, as the content of an element or of a quoted attribute.
pub fn escape(text: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
    ];
    (entities.iter()).fold(printable(text), |text, (plain, entity)| {
        text.replace(*plain, entity)
    })
}

fn body(blocks: &[Block]) -> String {
    let element = |(place, block): (usize, &Block)| match block {
        Block::Heading(title) => format!("<h2 id=\"s{place}\">{}</h2>\n", escape(title)),
        Block::Table(sheet) => table(sheet),
        Block::Note(name, text) => format!("<p><b>{}</b>{}</p>\n", escape(name), escape(text)),
        Block::Chart(chart) => chart.svg(),
        Block::Details(title, blocks) => {
            format!(
                "<details><summary>{}</summary>\n{}</details>\n",
                escape(title),
                body(blocks)
            )
        }
    };
    blocks.iter().enumerate().map(element).collect()
}

fn table(sheet: &Sheet) -> String {
    let row = |tag: &str, cells: &[String]| {
        let cell = |(column, text): (usize, &String)| {
            let class = if column < sheet.word_columns {
                " class=\"words\""
            } else {
                ""
            };
            format!("<{tag}{class}>{}</{tag}>", escape(text))
        };
        format!(
            "<tr>{}</tr>\n",
            String::from_iter(cells.iter().enumerate().map(cell))
        )
    };
    let rows: String = sheet.rows.iter().map(|cells| row("td", cells)).collect();
    format!(
        "<div class=\"sheet\"><table>\n{}{rows}</table></div>\n",
        row("th", &sheet.header)
    )
}
