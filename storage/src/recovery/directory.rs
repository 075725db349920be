//! A shard's directory at rest: making one, and finding out what one holds.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::disk::{Action, Buffer, Purpose};
use crate::layout::{BLOCK_BYTES, FileName, Manifest, Position, SegmentHeader};
use crate::log::preparation;
use crate::{Disk, FileId, IoRequest, LogConfig, StorageError};

/// Makes an empty log in a directory that holds none, and blocks until it is durable. Making the
/// directory's own name durable is up to whoever created it.
pub fn format(disk: &mut dyn Disk, config: &LogConfig) -> Result<(), StorageError> {
    let mut directory = Directory::open(disk, config.clone())?;
    if !directory.files.is_empty() {
        return Err(StorageError::AlreadyFormatted(config.directory()));
    }
    let manifest = Manifest {
        sequence: 0,
        generation: 0,
        start: Position::start_of(1),
        last_segment: 1,
        durable: Position::start_of(1),
        sealed: true,
        promises: Bytes::new(),
    };
    for step in preparation(config, SegmentHeader::new(config, 0, 1), None) {
        directory.run(step)?;
    }
    directory.write_manifest(&manifest)
}

/// Blocking access to the files.
pub(super) struct Directory<'d> {
    disk: &'d mut dyn Disk,
    pub config: LogConfig,
    pub files: BTreeSet<FileName>,
    /// The copies of the manifest. The better is last, so that it is whole while the other is written.
    copies: [FileName; 2],
}

impl<'d> Directory<'d> {
    pub(super) fn open(disk: &'d mut dyn Disk, config: LogConfig) -> Result<Self, StorageError> {
        config.check()?;
        let mut directory = Self {
            disk,
            config,
            files: BTreeSet::new(),
            copies: FileName::PROMISES,
        };
        directory.act(Action::SyncDirectory)?;
        directory.files = directory.act(Action::List)?.listing.into_iter().collect();
        Ok(directory)
    }

    /// A request that finds no space gets the reserve's.
    pub(super) fn run(&mut self, request: IoRequest) -> Result<IoRequest, StorageError> {
        let grows = matches!(
            request.action,
            Action::Create(_) | Action::Allocate(..) | Action::Write(..)
        );
        if grows && self.files.contains(&FileName::Reserve) {
            match request.clone().run(self.disk, &self.config) {
                Err(error) if error.is_no_space() => self.files.remove(&FileName::Reserve),
                result => return result,
            };
            self.act(Action::Remove(FileName::Reserve))?;
        }
        request.run(self.disk, &self.config)
    }

    fn act(&mut self, action: Action) -> Result<IoRequest, StorageError> {
        self.run(IoRequest::new(Purpose::Recovery, action))
    }

    /// Makes all that can be read from the file durable. A killed process leaves dirty pages, which
    /// a sync writes; a failed write leaves clean ones that the disk never got, which must go.
    pub(super) fn settle(&mut self, file: FileName) -> Result<(), StorageError> {
        self.act(Action::Sync(file))?;
        self.act(Action::Evict(file)).map(drop)
    }

    /// Whole blocks, or as much as the file has of them.
    pub(super) fn read_blocks(
        &mut self,
        file: FileName,
        offset: u64,
        blocks: usize,
    ) -> Result<Buffer, StorageError> {
        let (action, block) = (
            Action::Read(file, offset),
            Buffer::new(blocks * BLOCK_BYTES),
        );
        let mut read = self.run(IoRequest::with_buffer(Purpose::Recovery, action, block))?;
        read.buffer.set_len(read.done);
        Ok(read.buffer)
    }

    /// The newer of the sound copies.
    pub(super) fn read_manifest(&mut self) -> Result<Manifest, StorageError> {
        if self.files.is_empty() {
            return Err(StorageError::NotFormatted(self.config.directory()));
        }
        let [first, second] = self.copies;
        let (mut worse, mut better) = (self.read_copy(first)?, self.read_copy(second)?);
        let sequence = |copy: &Option<Manifest>| copy.as_ref().map(|copy| copy.sequence);
        if sequence(&worse) > sequence(&better) {
            std::mem::swap(&mut worse, &mut better);
            self.copies.reverse();
        }
        better.ok_or_else(|| self.promises_lost("missing or damaged"))
    }

    fn read_copy(&mut self, file: FileName) -> Result<Option<Manifest>, StorageError> {
        let problem = if self.files.contains(&file) {
            self.settle(file)?;
            let block = self.read_blocks(file, 0, 1);
            match block.and_then(|block| Manifest::decode(&self.config, file, &block)) {
                Ok(manifest) => return Ok(Some(manifest)),
                Err(StorageError::Damaged(damage)) => damage.problem,
                Err(StorageError::Io { cause, .. }) => cause.to_string(),
                Err(misplaced) => return Err(misplaced),
            }
        } else {
            "it is missing".into()
        };
        let file = self.config.path(file);
        tracing::warn!(
            ?file,
            problem,
            "a copy of the promises is unusable; relying on the other"
        );
        Ok(None)
    }

    /// Replaces both copies, which repairs one that was torn, damaged or missing.
    pub(super) fn write_manifest(&mut self, manifest: &Manifest) -> Result<(), StorageError> {
        for file in self.copies {
            if self.files.insert(file) {
                self.act(Action::Create(file))?;
                self.act(Action::SyncDirectory)?;
            }
            let (action, block) = (Action::Write(file, 0), manifest.encode(&self.config));
            self.run(IoRequest::with_buffer(Purpose::Recovery, action, block))?;
        }
        Ok(())
    }

    /// Checks that no segment is later than those that the manifest names, and one being prepared.
    pub(super) fn check_segments(&self, manifest: &Manifest) -> Result<(), StorageError> {
        if self
            .segments()
            .any(|segment| segment > manifest.last_segment + 1)
        {
            return Err(self.promises_lost("older than the segments beside them"));
        }
        Ok(())
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = u64> {
        self.files.iter().filter_map(|file| match file {
            FileName::Segment(number) => Some(*number),
            _ => None,
        })
    }

    pub(super) fn paged_files(&self) -> impl Iterator<Item = FileId> {
        self.files.iter().filter_map(|file| match file {
            FileName::Pages(id) => Some(*id),
            _ => None,
        })
    }

    fn promises_lost(&self, problem: &'static str) -> StorageError {
        StorageError::PromisesLost {
            directory: self.config.directory(),
            problem,
        }
    }
}
