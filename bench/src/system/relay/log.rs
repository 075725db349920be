//! A relay node's file, whose space is prepared as that of Rota's segments is.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use rota_storage::SEGMENT_BYTES_DEFAULT as SEGMENT_BYTES;
use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

pub const BLOCK_BYTES: usize = 4096;
const ZEROS_BYTES: usize = 1 << 20;

/// While writes are no larger than this, the next segment is written with zeros ahead of them.
const SMALL_WRITE_BYTES_MAX: usize = 16 << 10;

pub struct Log {
    file: File,
    file_bytes: u64,
    prepared_bytes: u64,
    /// The making of the segment after that.
    preparing: Option<JoinHandle<Result<()>>>,
    usual_bytes: usize,
    at: u64,
}

impl Log {
    /// It goes round after `file_bytes`.
    pub fn create(path: &str, file_bytes: u64) -> Result<Self> {
        // Each write passes `O_DSYNC`, as Rota's pass `RWF_DSYNC`.
        let flags = OFlags::CREATE | OFlags::WRONLY | OFlags::DSYNC;
        let open = |flags| rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR);
        let file = open(flags | OFlags::DIRECT)
            .or_else(|_| open(flags))?
            .into();
        prepare(&file, 0, false)?;
        Ok(Self {
            file,
            file_bytes,
            prepared_bytes: SEGMENT_BYTES,
            preparing: None,
            usual_bytes: 0,
            at: 0,
        })
    }

    pub fn write(&mut self, blocks: &[u8]) -> Result<()> {
        if self.at >= self.file_bytes {
            self.at = 0;
        }
        let end = self.at + blocks.len() as u64;
        self.usual_bytes = (15 * self.usual_bytes + blocks.len()) / 16;
        if self.preparing.is_none() && end + SEGMENT_BYTES / 4 * 3 > self.prepared_bytes {
            let (file, start) = (self.file.try_clone()?, self.prepared_bytes);
            let zeros = self.usual_bytes <= SMALL_WRITE_BYTES_MAX;
            self.preparing = Some(thread::spawn(move || prepare(&file, start, zeros)));
        }
        if let Some(preparing) = self.preparing.take_if(|_| end > self.prepared_bytes) {
            preparing.join().expect("preparing does not panic")?;
            self.prepared_bytes += SEGMENT_BYTES;
        }
        self.file.write_all_at(blocks, self.at)?;
        self.at = end;
        Ok(())
    }
}

fn prepare(file: &File, start: u64, zeros: bool) -> Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::empty(), start, SEGMENT_BYTES) {
        Ok(()) | Err(Errno::OPNOTSUPP) => {}
        Err(error) => return Err(error.into()),
    }
    if zeros {
        let memory = vec![0; ZEROS_BYTES + BLOCK_BYTES];
        let zeros = &memory[memory.as_ptr().align_offset(BLOCK_BYTES)..][..ZEROS_BYTES];
        for at in (start..start + SEGMENT_BYTES).step_by(ZEROS_BYTES) {
            file.write_all_at(zeros, at)?;
        }
    }
    Ok(())
}
