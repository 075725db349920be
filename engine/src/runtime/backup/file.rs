//! A backup's file: `ROTA-BAK`, a 16-bit version, and frames.
//!
//! The frames are a header; for each shard its snapshot and then its records, by stream and offset; and a hash of all
//! the bytes before it. Each frame has its own checksums too.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rkyv::{Archive, Deserialize, Serialize};
use rota_wire::ClusterSettings;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::{
    Blob, Frame, FrameReader, Message, Parcel, WireError, decode_head, encode_head,
};
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::Xxh3;

const MAGIC: &[u8; 8] = b"ROTA-BAK";
const VERSION: u16 = 1;

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct Header {
    pub settings: ClusterSettings,
    /// A random number, by which the nodes of a restored cluster know that they started alike.
    pub number: u64,
    pub taken_ms: u64,
}

#[derive(Debug, Archive, Serialize, Deserialize)]
pub(super) enum Piece {
    Header(Header),
    Snapshot {
        last: bool,
        #[rkyv(with = rkyv::with::Skip)]
        bytes: Blob,
    },
    Records(Vec<Parcel>),
    End {
        hash: u64,
    },
}

impl Message for Piece {
    fn to_frame(&self) -> Frame {
        let blobs = match self {
            Self::Snapshot { bytes, .. } => vec![bytes.clone()],
            Self::Records(parcels) => parcels.iter().map(|parcel| parcel.blob.clone()).collect(),
            Self::Header(_) | Self::End { .. } => Vec::new(),
        };
        Frame {
            head: encode_head(self),
            blobs,
        }
    }

    fn from_frame(mut frame: Frame) -> Result<Self, WireError> {
        let mut piece = decode_head(&frame.head)?;
        match &mut piece {
            Self::Snapshot { bytes, .. } => *bytes = frame.blobs.pop().unwrap_or_default(),
            Self::Records(parcels) => Parcel::attach(parcels, frame.blobs)?,
            Self::Header(_) | Self::End { .. } => {}
        }
        Ok(piece)
    }
}

/// Writes beside the path, and takes its place only when the backup is whole and durable.
pub(super) struct Writer {
    file: BufWriter<NamedTempFile>,
    path: PathBuf,
    hash: Xxh3,
}

impl Writer {
    pub fn create(path: &Path, header: Header) -> Result<Self> {
        let is_replaceable = |mut file: File| {
            let mut magic = [0; MAGIC.len()];
            let is_empty = file
                .metadata()
                .is_ok_and(|about| about.is_file() && about.len() == 0);
            is_empty || (file.read_exact(&mut magic).is_ok() && magic == *MAGIC)
        };
        let free = !path.exists() || (path.is_file() && File::open(path).is_ok_and(is_replaceable));
        ensure!(
            free,
            "it exists and is not a backup, so it is left as it is; give another name"
        );
        let path = std::path::absolute(path)?;
        let file = tempfile::Builder::new()
            .prefix(".rota-backup-")
            .tempfile_in(path.parent().unwrap_or(&path))?;
        let mut writer = Self {
            file: BufWriter::new(file),
            path,
            hash: Xxh3::new(),
        };
        writer
            .file
            .write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        writer.push(&Piece::Header(header))?;
        Ok(writer)
    }

    pub fn push(&mut self, piece: &Piece) -> Result<()> {
        let bytes = piece.to_frame().encode();
        self.hash.update(&bytes);
        Ok(self.file.write_all(&bytes)?)
    }

    pub fn finish(mut self) -> Result<()> {
        self.push(&Piece::End {
            hash: self.hash.digest(),
        })?;
        let file = self.file.into_inner().map_err(|error| error.into_error())?;
        file.as_file().sync_all()?;
        file.persist(&self.path)?;
        Ok(File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?)
    }
}

pub(super) struct Reader {
    file: File,
    frames: FrameReader,
    /// Where the next frame starts.
    offset: usize,
    hash: Xxh3,
}

impl Reader {
    pub fn open(path: &Path) -> Result<(Self, Header)> {
        let (mut file, mut start) = (File::open(path)?, Vec::new());
        (&mut file)
            .take(MAGIC.len() as u64 + 2)
            .read_to_end(&mut start)?;
        let version = match start.strip_prefix(MAGIC) {
            Some(&[low, high]) => u16::from_le_bytes([low, high]),
            _ => bail!("it is not a backup that `rota backup` has made"),
        };
        ensure!(
            version == VERSION,
            "its format is {version}, and this release reads format {VERSION}; use a newer \
             release of Rota"
        );
        let mut reader = Self {
            file,
            frames: FrameReader::new(FRAME_BYTES_MAX),
            offset: start.len(),
            hash: Xxh3::new(),
        };
        let Piece::Header(header) = reader.next()? else {
            bail!("its header is missing");
        };
        let ClusterSettings {
            name,
            members,
            shards,
            ..
        } = &header.settings;
        ClusterSettings::new(name, members.clone(), *shards)
            .context("its header makes no sense")?;
        Ok((reader, header))
    }

    pub fn next(&mut self) -> Result<Piece> {
        let offset = self.offset;
        let damaged = || format!("it is damaged at or after byte {offset}");
        loop {
            if let Some(frame) = self.frames.next_frame().with_context(damaged)? {
                self.offset += frame.encoded_len();
                self.hash.update(&frame.encode());
                return Piece::from_frame(frame).with_context(damaged);
            }
            let count = self.file.read(self.frames.space())?;
            ensure!(count > 0, "it is cut short after byte {offset}");
            self.frames.advance(count);
        }
    }

    pub fn finish(mut self) -> Result<()> {
        let expected = self.hash.digest();
        ensure!(
            matches!(self.next()?, Piece::End { hash } if hash == expected),
            "it does not have the hash that it was written with"
        );
        ensure!(
            !self.frames.is_mid_frame() && self.file.read(&mut [0])? == 0,
            "it goes on after its end"
        );
        Ok(())
    }
}
