//! Turns a directory into a running log, after a clean shutdown or any kind of crash.
//!
//! Recovery follows the groups from the first segment until no whole one comes next, and
//! [`ending`] decides whether the log may end there. It writes nothing until it has, and never
//! writes to a segment: a torn tail is left where it is, and disowned by a new generation.

mod directory;
mod ending;
mod reader;

use rota_wire::protocol::Frame;

use self::directory::Directory;
pub use self::directory::format;
use self::ending::Ending;
use self::reader::{Frames, Reader};
use crate::layout::{FileName, GroupHeader, Manifest, Position, Trace};
use crate::{Disk, Location, Log, LogConfig, StorageError};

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
    /// Reads the promises, and checks that every segment is there. The disk must have no request
    /// in flight.
    pub fn start(disk: &'d mut dyn Disk, config: LogConfig) -> Result<Self, StorageError> {
        let mut directory = Directory::open(disk, config)?;
        let manifest = directory.read_manifest()?;
        directory.check_segments(&manifest)?;
        for segment in manifest.durable.segment..=manifest.last_segment {
            directory.settle(FileName::Segment(segment))?;
        }
        Ok(Self {
            reader: Reader::new(directory),
            end: Position::start_of(manifest.first_segment),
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

    /// The next frame in the order of appending, from the oldest segment that is not released.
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

    /// Checks any frames that were not taken, and opens the log for appending. Once this returns,
    /// all that was replayed is durable, and nothing else will ever be replayed in its place.
    pub fn finish(mut self) -> Result<Log, StorageError> {
        while self.next_frame()?.is_some() {}
        let torn = self.found_torn_tail();
        let Self {
            mut reader,
            manifest,
            end,
            ..
        } = self;
        let salts = (end.segment..=manifest.last_segment)
            .map(|segment| Ok((segment, reader.salt(segment)?)))
            .collect::<Result<_, StorageError>>()?;
        let manifest = Manifest {
            sequence: manifest.sequence + 1,
            generation: manifest.generation + 1,
            durable: end,
            sealed: false,
            ..manifest
        };
        let mut directory = reader.directory;
        directory.write_manifest(&manifest)?;
        let spares = directory.spares(&manifest);
        if torn {
            tracing::warn!(
                file = ?directory.config.path(end.file()),
                byte = end.offset,
                "dropped a torn write from the end of the log; nothing shows that it was acknowledged"
            );
        }
        Ok(Log::new(directory.config, manifest, salts, spares))
    }

    pub(crate) fn found_torn_tail(&self) -> bool {
        matches!(self.outcome, Some(Ok(Ending::Torn)))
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
            Ending::Damaged { at, witness } => Err(StorageError::Damaged {
                path: self.reader.directory.config.path(at.file()),
                offset: at.offset,
                problem: format!(
                    "the group there is not whole, but {witness} shows that it was durable"
                ),
            }),
            ending => Ok(Some(ending)),
        }
    }

    /// The next group is here, or starts the next segment. If both places claim it, the older
    /// claim was dropped by a recovery, however whole it may look.
    fn next_header(&mut self) -> Result<Option<GroupHeader>, StorageError> {
        let here = self.reader.trace(self.end)?.and_then(Trace::header);
        let mut there = None;
        if self.end.segment < self.manifest.last_segment {
            there = self.reader.first_header(self.end.segment + 1)?;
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
        // The first segment's first group follows one that may have been released.
        let is_first = header.at == Position::start_of(self.manifest.first_segment);
        (is_first || header.follows == self.end)
            && (oldest..=self.manifest.generation).contains(&header.generation)
    }
}
