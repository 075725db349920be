//! Edits a directory's files, and gives them the checksums that a writer of those bytes would have.
//!
//! An edit is a region's number and a place in it (a `u8` and a `u16`), a length from 1 to 8, and
//! that many bytes. Regions hold no padding, so every edit lands on something that is decoded.
//! The offsets here are those of `docs/storage.md`.

use std::ops::Range;

use crc_fast::crc32_iscsi;
use rota_engine::shard::snapshot_hashes;
use rota_engine::state::Store;
use rota_wire::Protocol;

use super::replica::Directory;

const BLOCK: usize = 4096;
const GROUP_HEADER: usize = 76;
const PAGE_HEADER: usize = 8;
/// Where in the manifest its start's segment is, and its promises are.
const MANIFEST_START: usize = 42;
const MANIFEST_PROMISES: usize = 85;

/// What a region is part of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The manifest, and the headers of segments, groups and frames.
    Framing,
    /// The heads and blobs of frames, and the promises.
    Record,
    Index,
    Snapshot,
}

struct File {
    name: String,
    bytes: Vec<u8>,
    /// Where each group starts, and where its frames are.
    groups: Vec<(usize, Vec<Range<usize>>)>,
    /// Where each page's payload is.
    pages: Vec<Range<usize>>,
    regions: Vec<(Part, Range<usize>)>,
}

/// A sound directory, and where everything is in it.
pub struct Original {
    directory: Directory,
    lanes: usize,
    /// Segments first and in order, so a frame comes before all that names its checksum.
    files: Vec<File>,
}

/// One edit to each of many regions of each specimen.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(1);
    let seed = |count: u8| vec![count, rng.u8(..), rng.u8(..), rng.u8(..), 0, rng.u8(..4)];
    (0..60).map(seed).collect()
}

fn number(bytes: &[u8], at: usize, length: usize) -> usize {
    let digits = bytes[at..][..length].iter().rev();
    digits.fold(0, |number, &byte| number << 8 | usize::from(byte))
}

fn put(bytes: &mut [u8], at: usize, checksum: u32) {
    bytes[at..][..4].copy_from_slice(&checksum.to_le_bytes());
}

fn replace(bytes: &mut [u8], old: &[u8], new: &[u8]) {
    if let Some(at) = bytes.windows(old.len()).position(|window| window == old) {
        bytes[at..][..new.len()].copy_from_slice(new);
    }
}

/// Where a frame's head is, as its header has it.
fn head_of(frame: &[u8]) -> Range<usize> {
    let start = 16 + 8 * number(frame, 14, 2);
    start..start + number(frame, 8, 4)
}

/// Sums a frame's blobs and then the frame, as far as its lengths make sense.
pub fn seal_frame(frame: &mut [u8]) -> Option<()> {
    let head = head_of(frame.get(..16)?);
    frame.get(..head.end)?;
    let mut start = head.end;
    for entry in (16..head.start).step_by(8) {
        let end = start + number(frame, entry, 4);
        put(frame, entry + 4, crc32_iscsi(frame.get(start..end)?));
        start = end;
    }
    put(frame, 0, crc32_iscsi(&frame[4..head.end]));
    Some(())
}

impl File {
    fn survey(name: String, bytes: Vec<u8>, start_segment: usize) -> Self {
        let (groups, pages, regions) = Default::default();
        let mut file = Self {
            name,
            bytes,
            groups,
            pages,
            regions,
        };
        match file.name.rsplit('.').next() {
            Some("log") if number(&file.bytes, 26, 8) + 1 >= start_segment => file.survey_groups(),
            Some("index") => file.survey_pages(Part::Index),
            Some("snapshot") => file.survey_pages(Part::Snapshot),
            Some("0") => {
                let length = number(&file.bytes, MANIFEST_PROMISES - 2, 2);
                let promises = (Part::Record, MANIFEST_PROMISES..MANIFEST_PROMISES + length);
                let regions = [(Part::Framing, 12..MANIFEST_PROMISES), promises];
                // There are many frames, and one manifest.
                file.regions.extend(regions.into_iter().cycle().take(20));
            }
            _ => {}
        }
        file
    }

    fn survey_groups(&mut self) {
        let (bytes, mut at) = (&self.bytes, BLOCK);
        self.regions.push((Part::Framing, 12..42));
        while bytes.get(at..at + 8) == Some(&bytes[34..42]) {
            self.regions
                .push((Part::Framing, at..at + GROUP_HEADER - 8));
            let (mut start, mut frames) = (at + GROUP_HEADER, Vec::new());
            let end = start + number(bytes, at + 64, 4);
            while start < end {
                let (head, next) = (
                    head_of(&bytes[start..]),
                    start + number(bytes, start + 4, 4),
                );
                self.regions.extend([
                    (Part::Framing, start + 4..start + head.start),
                    (Part::Record, start + head.start..start + head.end),
                    (Part::Record, start + head.end..next),
                ]);
                frames.push(start..next);
                start = next;
            }
            self.groups.push((at, frames));
            at = end.next_multiple_of(BLOCK);
        }
        self.regions.retain(|(_, range)| !range.is_empty());
    }

    fn survey_pages(&mut self, part: Part) {
        for at in (BLOCK..self.bytes.len()).step_by(BLOCK) {
            let payload = at + PAGE_HEADER..at + PAGE_HEADER + number(&self.bytes, at + 4, 4);
            self.regions.push((part, payload.clone()));
            self.pages.push(payload);
        }
    }

    /// Locations hold their frames' checksums, so `changed` has each old one and its new one.
    fn seal_log(&self, bytes: &mut [u8], changed: &mut Vec<[[u8; 4]; 2]>) {
        for (at, frames) in &self.groups {
            let mut all = 0;
            for range in frames {
                let frame = &mut bytes[range.clone()];
                let old = *frame.first_chunk().unwrap();
                changed
                    .iter()
                    .for_each(|[old, new]| replace(frame, old, new));
                seal_frame(frame);
                let new = *frame.first_chunk().unwrap();
                changed.extend((old != new).then_some([old, new]));
                all = crc32_iscsi(&[new, u32::to_le_bytes(all)].concat());
            }
            put(bytes, at + 68, all);
            put(bytes, at + 72, crc32_iscsi(&bytes[*at..at + 72]));
        }
        if self.groups.is_empty() {
            changed
                .iter()
                .for_each(|[old, new]| replace(&mut bytes[..BLOCK], old, new));
        }
        put(bytes, 8, crc32_iscsi(&bytes[12..BLOCK]));
    }

    fn seal_pages(&self, bytes: &mut [u8], lanes: usize) {
        if self.name.ends_with("snapshot") {
            let payloads = self.pages.iter().flat_map(|page| &bytes[page.clone()]);
            let whole = Vec::from_iter(payloads.copied());
            let protocol = if lanes > 1 {
                Protocol::Mencius
            } else {
                Protocol::RaftStar
            };
            if let Some(hashes) = snapshot_hashes(Store::blank(0, u64::MAX), protocol, &whole) {
                let [named, right] = hashes.map(u64::to_le_bytes);
                replace(&mut bytes[self.pages[0].clone()], &named, &right);
            }
        }
        for (page, payload) in (0_u32..).zip(&self.pages) {
            let at = payload.start - PAGE_HEADER;
            let summed = [
                &bytes[14..34],
                &page.to_le_bytes(),
                &bytes[at + 4..at + BLOCK],
            ]
            .concat();
            put(bytes, at, crc32_iscsi(&summed));
        }
    }
}

impl Original {
    pub fn new(directory: Directory, lanes: usize) -> Self {
        let disk = &directory.disk;
        let start_segment = number(&disk.contents("promises.0"), MANIFEST_START, 8);
        let survey = |name: String| File::survey(name.clone(), disk.contents(&name), start_segment);
        let mut files = Vec::from_iter(disk.file_names().into_iter().map(survey));
        files.retain(|file| !file.regions.is_empty());
        Self {
            directory,
            lanes,
            files,
        }
    }

    pub fn forge(&self, part: Part, mut edits: &[u8]) -> Directory {
        let mut contents = Vec::from_iter(self.files.iter().map(|file| file.bytes.clone()));
        let regions = self.files.iter().enumerate().flat_map(|(place, file)| {
            let own = file.regions.iter().filter(|(its, _)| *its == part);
            own.map(move |(_, range)| (place, range.clone()))
        });
        let regions = Vec::from_iter(regions);
        while let Some((&[region, low, high, length], rest)) = edits.split_first_chunk()
            && !regions.is_empty()
        {
            let (file, range) = regions[usize::from(region) % regions.len()].clone();
            let start = range.start + number(&[low, high], 0, 2) % range.len();
            let (new, rest) = rest.split_at(rest.len().min(usize::from(length % 8) + 1));
            let old = &mut contents[file][start..range.end];
            old.iter_mut().zip(new).for_each(|(old, new)| *old = *new);
            edits = rest;
        }

        let (mut directory, mut changed) = (self.directory.clone(), Vec::new());
        for (file, mut bytes) in self.files.iter().zip(contents) {
            match file.pages.is_empty() {
                true => file.seal_log(&mut bytes, &mut changed),
                false => file.seal_pages(&mut bytes, self.lanes),
            }
            if bytes != file.bytes {
                directory.disk.overwrite(&file.name, 0, &bytes);
            }
            if file.name == "promises.0" {
                directory.disk.overwrite("promises.1", 0, &bytes);
            }
        }
        directory
    }
}
