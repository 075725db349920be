//! The declarations of the types that rkyv stores and sends.
//!
//! Their bytes follow from these alone, and a changed one can misread old bytes with no error. The
//! other fixtures reach only some of the types, and none that passes only between nodes.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::fixture;

/// The archived types of a file that rustfmt has laid out, each on one line and without comments.
fn declarations(source: &str) -> Vec<String> {
    let is_code = |line: &&str| !line.trim_start().starts_with("//");
    let code = Vec::from_iter(source.lines().filter(is_code)).join("\n");
    let derived = code.split("\n#[derive(").skip(1).filter_map(|text| {
        let (traits, rest) = text.split_once(")]\n")?;
        let start = ["struct ", "enum "]
            .iter()
            .filter_map(|word| rest.find(word))
            .min()?;
        let rest = &rest[start..];
        let first = rest.lines().next()?;
        let whole = if first.ends_with(';') {
            first
        } else {
            &rest[..rest.find("\n}")? + 2]
        };
        traits.contains("Archive").then_some(whole)
    });
    let numbers = code.split("\nnumber! {\n").skip(1);
    let numbers = numbers.filter_map(|text| text.lines().next());
    let plain = |text: &str| {
        let words = text.split_whitespace();
        Vec::from_iter(words.filter(|word| *word != "pub" && !word.starts_with("pub("))).join(" ")
    };
    derived.chain(numbers).map(plain).collect()
}

fn gather(dir: &Path, found: &mut BTreeSet<String>) {
    for path in fs::read_dir(dir).unwrap().map(|it| it.unwrap().path()) {
        if path.is_dir() {
            gather(&path, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.extend(declarations(&fs::read_to_string(path).unwrap()));
        }
    }
}

#[test]
fn archived_types_are_declared_as_they_were() {
    let mut now = BTreeSet::new();
    for dir in ["../wire/src", "../storage/src", "../engine/src"] {
        gather(&Path::new(env!("CARGO_MANIFEST_DIR")).join(dir), &mut now);
    }
    let path = fixture("layouts.txt", |path| {
        fs::write(
            path,
            String::from_iter(now.iter().map(|it| format!("{it}\n"))),
        )
        .unwrap();
    });
    let then = BTreeSet::from_iter(fs::read_to_string(path).unwrap().lines().map(String::from));
    assert!(
        now == then,
        "see \"Change a format\" in CONTRIBUTING.md\nwas: {:#?}\nis: {:#?}",
        Vec::from_iter(then.difference(&now)),
        Vec::from_iter(now.difference(&then)),
    );
}
