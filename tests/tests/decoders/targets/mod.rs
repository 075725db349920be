//! What is fuzzed. No input may panic, hang or allocate hugely.
//!
//! Every checksum is put right before a decoder sees the bytes, so none shields what is behind it.

mod directories;
mod forgery;
mod redis;
mod replica;
mod sockets;
mod specimens;

use self::forgery::Part;

pub struct Target {
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Decodes an input, uses what comes of it, and says whether all of it passed for sound.
    pub run: fn(&[u8]) -> bool,
}

impl Target {
    pub fn named(name: &str) -> Self {
        let in_directory = |run| Self {
            seeds: forgery::seeds,
            run,
        };
        match name {
            "frames" => Self {
                seeds: sockets::frame_seeds,
                run: sockets::frame,
            },
            "batches" => Self {
                seeds: sockets::batch_seeds,
                run: sockets::batch,
            },
            "redis" => Self {
                seeds: redis::seeds,
                run: redis::converse,
            },
            "segments" => in_directory(directories::log),
            "index" => in_directory(|edits| directories::shard(Part::Index, edits)),
            "snapshots" => in_directory(|edits| directories::shard(Part::Snapshot, edits)),
            "records" => in_directory(|edits| directories::shard(Part::Record, edits)),
            _ => panic!(
                "there is no target {name:?}; choose frames, batches, redis, segments, index, \
                 snapshots or records"
            ),
        }
    }
}
