//! Turns a directory into a running log, after a clean shutdown or any kind of crash.
//!
//! Recovery follows the groups from the manifest's start until no whole one comes next, and
//! [`ending`] decides whether the log may end there. It writes nothing until it has, and never
//! writes to a segment: a torn tail is left where it is, and disowned by a new generation.

mod directory;
mod ending;
mod reader;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use rota_wire::protocol::Frame;

use self::directory::Directory;
pub use self::directory::format;
use self::ending::Ending;
use self::reader::{Frames, Reader};
use crate::layout::{FileName, GroupHeader, Manifest, Position, SegmentHeader, Trace, page};
use crate::log::preparation;
use crate::{Damage, Disk, FileId, Location, Log, LogConfig, PROMISES_BYTES_MAX, StorageError};

/// A replay of a log. It blocks, and holds one group in memory at a time.
pub struct Recovery<'d> {
    reader: Reader<'d>,
    manifest: Manifest,
    /// The end of the last whole group.
    end: Position,
    /// That group's generation.
    generation: u64,
    /// Its frames that the caller has not taken.
    frames: Frames,
    outcome: Option<Result<Ending, StorageError>>,
}

impl<'d> Recovery<'d> {
    /// Reads the promises. The disk must have no request in flight.
    pub fn start(disk: &'d mut dyn Disk, config: LogConfig) -> Result<Self, StorageError> {
        let mut directory = Directory::open(disk, config)?;
        let manifest = directory.read_manifest()?;
        directory.check_segments(&manifest)?;
        let newest =
            |segment: &u64| (manifest.durable.segment..=manifest.last_segment).contains(segment);
        for segment in directory.segments().filter(newest).collect::<Vec<_>>() {
            directory.settle(FileName::Segment(segment))?;
        }
        Ok(Self {
            reader: Reader::new(directory),
            end: manifest.start,
            generation: 0,
            frames: Frames::new(),
            outcome: None,
            manifest,
        })
    }

    /// The promises that were saved last. They are empty in a new log.
    pub fn promises(&self) -> &[u8] {
        &self.manifest.promises
    }

    /// Has the start of the log save other promises, in the same write that disowns any tail.
    ///
    /// # Panics
    ///
    /// If there are more than [`PROMISES_BYTES_MAX`] bytes.
    pub fn replace_promises(&mut self, bytes: Bytes) {
        assert!(bytes.len() <= PROMISES_BYTES_MAX);
        self.manifest.promises = bytes;
    }

    /// The directory's name, for messages.
    pub fn label(&self) -> &str {
        &self.reader.directory.config.label
    }

    /// Whether there is such a file.
    pub fn has_file(&self, id: FileId) -> bool {
        self.reader.directory.files.contains(&FileName::Pages(id))
    }

    /// The payloads of some of a file's pages.
    pub fn read_pages(
        &mut self,
        id: FileId,
        pages: Range<u32>,
    ) -> Result<Vec<Bytes>, StorageError> {
        let (directory, offset) = (&mut self.reader.directory, page::offset_of(pages.start));
        let blocks = directory.read_blocks(FileName::Pages(id), offset, pages.len())?;
        let length = blocks.len();
        let payloads = page::decode(&directory.config, id, pages, blocks.into_bytes(0..length));
        Ok(payloads.collect::<Result<_, _>>()?)
    }

    /// A frame from before the start.
    pub fn read_frame(&mut self, location: Location) -> Result<Frame, StorageError> {
        self.reader.frame(location)
    }

    /// The next frame in the order of appending, from the log's [start](Log::start_at).
    /// After an error, every later call gives that error.
    pub fn next_frame(&mut self) -> Result<Option<(Location, Frame)>, StorageError> {
        while self.frames.is_empty() && self.outcome.is_none() {
            self.outcome = self.advance().transpose();
        }
        match &self.outcome {
            Some(Err(error)) => Err(error.clone()),
            _ => Ok(self.frames.pop_front()),
        }
    }

    /// The write at which the frames have ended, if it is not whole. Nothing shows that it was durable,
    /// but nothing could if it was the last: it may have been acknowledged, and then damaged.
    pub fn torn_tail(&self) -> Option<Damage> {
        let (config, end) = (&self.reader.directory.config, self.end);
        let problem = "the last write is not whole, as after a power cut";
        matches!(self.outcome, Some(Ok(Ending::Torn)))
            .then(|| config.damage(end.file(), end.offset, problem))
    }

    /// Checks any frames that were not taken, and opens the log for appending. Once this returns,
    /// all that was replayed is durable, and nothing else will ever be replayed in its place.
    pub fn finish(mut self) -> Result<Log, StorageError> {
        while self.next_frame()?.is_some() {}
        let (torn, end) = (self.torn_tail().is_some(), self.end);
        let salts = self.salts()?;
        let log = self.open(end, salts)?;
        if torn {
            tracing::warn!(
                file = ?log.config().path(end.file()),
                byte = end.offset,
                "dropped a torn write from the end of the log; nothing shows that it was \
                 acknowledged"
            );
        }
        Ok(log)
    }

    /// Opens a damaged log in a new segment, and leaves the old ones as they are. No recovery gets
    /// past the damage to what is appended, until it is [told to start](Log::start_at) there.
    pub fn finish_after_damage(mut self) -> Result<Log, StorageError> {
        self.manifest.last_segment += 1;
        let (directory, number) = (&mut self.reader.directory, self.manifest.last_segment);
        let header = SegmentHeader::new(&directory.config, self.manifest.generation + 1, number);
        for step in preparation(&directory.config, header, None) {
            directory.run(step)?;
        }
        directory.files.insert(FileName::Segment(number));
        self.open(Position::start_of(number), [(number, header.salt)].into())
    }

    fn open(self, end: Position, salts: BTreeMap<u64, u64>) -> Result<Log, StorageError> {
        let manifest = Manifest {
            sequence: self.manifest.sequence + 1,
            generation: self.manifest.generation + 1,
            durable: end,
            sealed: false,
            ..self.manifest
        };
        let mut directory = self.reader.directory;
        directory.write_manifest(&manifest)?;
        let named = |segment: &u64| *segment <= manifest.last_segment;
        let segments = directory.segments().filter(named).collect();
        let files = directory.paged_files().collect();
        Ok(Log::new(directory.config, manifest, salts, segments, files))
    }

    /// Of the segments that may still be written to. One that is gone may have held the log's end.
    fn salts(&mut self) -> Result<BTreeMap<u64, u64>, StorageError> {
        (self.end.segment..=self.manifest.last_segment)
            .map(|segment| Ok((segment, self.reader.salt(segment)?)))
            .collect()
    }

    /// Takes in the next group, or says how the log ends.
    fn advance(&mut self) -> Result<Option<Ending>, StorageError> {
        if let Some(header) = self.next_header()?
            && let Some(frames) = self.reader.frames(&header)?
        {
            (self.end, self.generation, self.frames) = (header.end(), header.generation, frames);
            return Ok(None);
        }
        match ending::judge(&mut self.reader, &self.manifest, self.end, self.generation)? {
            Ending::Damaged { at, witness } => {
                let problem = format!(
                    "the group there is not whole, but {witness} shows that it was durable"
                );
                let config = &self.reader.directory.config;
                Err(config.damage(at.file(), at.offset, problem).into())
            }
            ending => self.salts().map(|_| Some(ending)),
        }
    }

    /// The next group is here, or starts the next segment. If both places claim it, the older
    /// claim was dropped by a recovery, however whole it may look.
    fn next_header(&mut self) -> Result<Option<GroupHeader>, StorageError> {
        let here = self.reader.trace(self.end)?.and_then(Trace::header);
        let mut there = None;
        if self.end.segment < self.manifest.last_segment {
            there = match self.reader.first_header(self.end.segment + 1) {
                // That is reported at the end, after all that can be replayed.
                Err(StorageError::Damaged(_)) if here.is_some() => None,
                header => header?,
            };
        }
        let claims = here
            .into_iter()
            .chain(there)
            .filter(|header| self.comes_next(header));
        Ok(claims.max_by_key(|header| header.generation))
    }

    /// Whether the group continues the log, and is not a leftover of a tail that was dropped.
    fn comes_next(&self, header: &GroupHeader) -> bool {
        let oldest = if self.end < self.manifest.durable {
            self.generation
        } else {
            self.manifest.generation
        };
        // The first group follows one that is not replayed.
        let is_first = header.at == self.manifest.start;
        (is_first || header.follows == self.end)
            && (oldest..=self.manifest.generation).contains(&header.generation)
    }
}

impl fmt::Debug for Recovery<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recovery")
            .field("label", &self.label())
            .field("end", &self.end)
            .field("outcome", &self.outcome)
            .finish_non_exhaustive()
    }
}
