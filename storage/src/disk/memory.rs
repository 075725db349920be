//! A simulated directory, which loses whatever a real one may lose.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io, mem};

use fastrand::Rng;

use super::memory_file::{MemoryFile, Reach};
use super::{Action, Disk, IoCompletion, IoRequest, SECTOR_BYTES};
use crate::layout::{BLOCK_BYTES, FileName};

/// One transfer in this many stops short.
const SHORT_ONE_IN: u32 = 16;

type Inode = u64;
type Names = BTreeMap<FileName, Inode>;

/// A disk in memory. All that it does follows from its seed and the calls made on it.
///
/// A request takes effect when it completes. A clone is an independent disk in the same state, and
/// is cheap.
#[derive(Clone)]
pub struct MemoryDisk {
    rng: Rng,
    queue: Vec<IoRequest>,
    files: BTreeMap<Inode, MemoryFile>,
    next_inode: Inode,
    names: Names,
    durable_names: Names,
    /// What leads from `durable_names` to `names`.
    unsynced: Vec<Relink>,
    fail_next_write: bool,
    fail_next_sync: bool,
    fail_next_read: bool,
    capacity_bytes: Option<u64>,
}

/// An atomic change to the directory: a creation, a renaming or a removal.
#[derive(Clone, Copy)]
struct Relink {
    inode: Inode,
    from: Option<FileName>,
    to: Option<FileName>,
}

impl Relink {
    fn apply(self, names: &mut Names) {
        if self.from.is_some() {
            names.retain(|_, inode| *inode != self.inode);
        }
        names.extend(self.to.map(|name| (name, self.inode)));
    }
}

impl MemoryDisk {
    /// An empty directory.
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            queue: Vec::new(),
            files: BTreeMap::new(),
            next_inode: 0,
            names: Names::new(),
            durable_names: Names::new(),
            unsynced: Vec::new(),
            fail_next_write: false,
            fail_next_sync: false,
            fail_next_read: false,
            capacity_bytes: None,
        }
    }

    /// How many requests are submitted and not completed.
    pub fn in_flight(&self) -> usize {
        self.queue.len()
    }

    /// The process dies. Each request in flight takes effect wholly, partly or not at all, and
    /// none completes. What was written stays readable, whether or not it is durable.
    pub fn kill(&mut self) {
        for (inode, offset, write) in self.interrupt() {
            let file = self.files.get_mut(&inode).expect("a name leads to a file");
            file.tear(
                &mut self.rng,
                offset,
                &write.buffer[write.done..],
                Reach::Cache,
            );
        }
    }

    /// The machine loses power. Of the writes in flight and the bytes not synced, any sectors
    /// survive, and one may turn to noise. Of the directory's changes since its last sync, any survive.
    pub fn power_cut(&mut self) {
        let writes = self.interrupt();
        for file in self.files.values_mut() {
            file.power_cut(&mut self.rng);
        }
        for (inode, offset, write) in writes {
            let file = self.files.get_mut(&inode).expect("a name leads to a file");
            file.tear(
                &mut self.rng,
                offset,
                &write.buffer[write.done..],
                Reach::Medium,
            );
        }
        self.names = self.durable_names.clone();
        for change in &self.unsynced {
            if self.rng.bool() {
                change.apply(&mut self.names);
            }
        }
        self.sync_directory();
    }

    /// Makes the next write fail with `EIO`, unless a crash comes first. Its bytes stay readable
    /// for a while, but no sync makes them durable.
    pub fn fail_next_write(&mut self) {
        self.fail_next_write = true;
    }

    /// Makes the next sync of a file or of the directory fail with `EIO`, unless a crash comes first.
    pub fn fail_next_sync(&mut self) {
        self.fail_next_sync = true;
    }

    /// Makes the next read fail with `EIO`, also after a crash.
    pub fn fail_next_read(&mut self) {
        self.fail_next_read = true;
    }

    /// Makes files fail to grow with `ENOSPC` once their lengths come to this.
    pub fn set_capacity(&mut self, bytes: Option<u64>) {
        self.capacity_bytes = bytes;
    }

    /// The sum of the files' lengths.
    pub fn used_bytes(&self) -> u64 {
        let files = self.names.values().map(|inode| &self.files[inode]);
        files.map(|file| file.len() as u64).sum()
    }

    /// The numbers of the blocks of a file that have ever been written. One that is not there has none.
    pub fn written_blocks(&self, name: &str) -> Vec<usize> {
        let inode = FileName::parse(name).and_then(|name| self.names.get(&name));
        inode.map_or(Vec::new(), |inode| self.files[inode].written_blocks())
    }

    /// The file and byte at which these bytes last occur in the segments.
    pub fn find(&self, wanted: &[u8]) -> Option<(String, u64)> {
        let segments = self
            .names
            .iter()
            .filter(|(name, _)| matches!(name, FileName::Segment(_)));
        segments.rev().find_map(|(name, inode)| {
            let mut bytes = vec![0; self.files[inode].len()];
            self.files[inode].read(0, &mut bytes);
            let offset = bytes
                .windows(wanted.len())
                .rposition(|bytes| bytes == wanted)?;
            Some((name.to_string(), offset as u64))
        })
    }

    /// Takes a file away at once and for good.
    ///
    /// # Panics
    ///
    /// If there is no such file.
    pub fn lose_file(&mut self, name: &str) {
        let inode = FileName::parse(name).and_then(|name| self.names.remove(&name));
        let inode = inode.expect("no such file");
        self.durable_names.retain(|_, each| *each != inode);
        self.unsynced.retain(|change| change.inode != inode);
    }

    /// The names of the files, segments first and in order.
    pub fn file_names(&self) -> Vec<String> {
        self.names.keys().map(FileName::to_string).collect()
    }

    /// Inverts one byte on the medium.
    ///
    /// # Panics
    ///
    /// If there is no such file or byte.
    pub fn flip_byte(&mut self, name: &str, offset: u64) {
        let file = FileName::parse(name).and_then(|name| self.file(name).ok());
        let (file, mut byte) = (file.expect("no such file"), [0]);
        assert_eq!(file.read(offset as usize, &mut byte), 1, "no such byte");
        file.write(offset as usize, &[!byte[0]], Reach::Medium);
    }

    /// A file's bytes.
    ///
    /// # Panics
    ///
    /// If there is no such file.
    pub fn contents(&self, name: &str) -> Vec<u8> {
        let inode = FileName::parse(name).and_then(|name| self.names.get(&name));
        let file = &self.files[inode.expect("no such file")];
        let mut bytes = vec![0; file.len()];
        file.read(0, &mut bytes);
        bytes
    }

    /// Puts bytes on the medium.
    ///
    /// # Panics
    ///
    /// If there is no such file.
    pub fn overwrite(&mut self, name: &str, offset: u64, bytes: &[u8]) {
        let file = FileName::parse(name).and_then(|name| self.file(name).ok());
        (file.expect("no such file")).write(offset as usize, bytes, Reach::Medium);
    }

    /// Ends the requests in flight, and returns the writes among them for the caller to tear.
    fn interrupt(&mut self) -> Vec<(Inode, usize, IoRequest)> {
        let (mut queue, mut writes) = (mem::take(&mut self.queue), Vec::new());
        self.rng.shuffle(&mut queue);
        (self.fail_next_write, self.fail_next_sync) = (false, false);
        for mut request in queue {
            if let Action::Write(name, at) = request.action {
                let offset = at as usize + request.done;
                writes.extend(self.inode(name).map(|inode| (inode, offset, request)));
            } else if self.rng.bool() {
                // Nobody is left to hear of a failure.
                let _ = self.perform(&mut request);
            }
        }
        writes.retain(|(inode, ..)| self.files.contains_key(inode));
        writes
    }

    fn perform(&mut self, request: &mut IoRequest) -> io::Result<usize> {
        let (done, rest) = (request.done, &mut request.buffer[request.done..]);
        let failure = || Err(io::Error::from_raw_os_error(libc::EIO));
        match request.action {
            Action::Write(name, at) => self.make_room(name, at + (done + rest.len()) as u64)?,
            Action::Allocate(name, bytes) => self.make_room(name, bytes)?,
            _ => {}
        }
        match request.action {
            Action::Read(..) if mem::take(&mut self.fail_next_read) => return failure(),
            Action::Sync(_) | Action::SyncDirectory if mem::take(&mut self.fail_next_sync) => {
                return failure();
            }
            Action::Read(name, at) => {
                let count = self.transfer_bytes(rest.len());
                return Ok(self
                    .file(name)?
                    .read(at as usize + done, &mut rest[..count]));
            }
            Action::Write(name, at) if mem::take(&mut self.fail_next_write) => {
                self.file(name)?
                    .write(at as usize + done, rest, Reach::Failed);
                return failure();
            }
            Action::Write(name, at) => {
                let count = self.transfer_bytes(rest.len());
                self.file(name)?
                    .write(at as usize + done, &rest[..count], Reach::Medium);
                return Ok(count);
            }
            Action::Create(name) if self.names.contains_key(&name) => {}
            Action::Create(name) => {
                self.next_inode += 1;
                self.files.insert(self.next_inode, MemoryFile::default());
                self.relink(self.next_inode, None, Some(name));
            }
            Action::Allocate(name, bytes) => self.file(name)?.allocate(bytes as usize),
            Action::Sync(name) => self.file(name)?.sync(),
            Action::Evict(name) => self.file(name)?.evict(),
            Action::Rename(from, to) => self.relink(self.inode(from)?, Some(from), Some(to)),
            Action::Remove(name) => self.relink(self.inode(name)?, Some(name), None),
            Action::SyncDirectory => self.sync_directory(),
            Action::List => request.listing.extend(self.names.keys()),
        }
        Ok(0)
    }

    /// As on ext4, a file that finds too little space keeps what there was.
    fn make_room(&mut self, name: FileName, length: u64) -> io::Result<()> {
        let Some(capacity) = self.capacity_bytes else {
            return Ok(());
        };
        let free = capacity.saturating_sub(self.used_bytes());
        let file = self.file(name)?;
        let longest = file.len() + free as usize / BLOCK_BYTES * BLOCK_BYTES;
        if length as usize > longest {
            file.allocate(longest);
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        Ok(())
    }

    fn transfer_bytes(&mut self, asked: usize) -> usize {
        let sectors = asked / SECTOR_BYTES;
        if sectors > 1 && self.rng.u32(..SHORT_ONE_IN) == 0 {
            return self.rng.usize(1..sectors) * SECTOR_BYTES;
        }
        asked
    }

    fn inode(&self, name: FileName) -> io::Result<Inode> {
        let missing = || io::Error::from_raw_os_error(libc::ENOENT);
        self.names.get(&name).copied().ok_or_else(missing)
    }

    fn file(&mut self, name: FileName) -> io::Result<&mut MemoryFile> {
        let inode = self.inode(name)?;
        Ok(self.files.get_mut(&inode).expect("a name leads to a file"))
    }

    fn relink(&mut self, inode: Inode, from: Option<FileName>, to: Option<FileName>) {
        let change = Relink { inode, from, to };
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }

    fn sync_directory(&mut self) {
        self.durable_names = self.names.clone();
        self.unsynced.clear();
        let linked: BTreeSet<_> = self.names.values().collect();
        self.files.retain(|inode, _| linked.contains(inode));
    }
}

impl Disk for MemoryDisk {
    fn submit(&mut self, request: IoRequest) {
        self.queue.push(request);
    }

    /// Completes one of the requests in flight, chosen by the seed.
    fn poll(&mut self) -> Option<IoCompletion> {
        let chosen = self.rng.choice(0..self.queue.len())?;
        let mut request = self.queue.swap_remove(chosen);
        let result = self.perform(&mut request);
        Some(IoCompletion { request, result })
    }

    fn wait(&mut self) -> IoCompletion {
        self.poll().expect("waited for a disk that has no request")
    }
}

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryDisk")
            .field("files", &self.file_names())
            .field("in_flight", &self.queue)
            .finish_non_exhaustive()
    }
}
