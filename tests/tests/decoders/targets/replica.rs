//! A shard on a simulated disk, and batches that use every command.

use std::time::Duration;

use rota_engine::shard::{Now, Output, Shard, ShardConfig, ShardError};
use rota_storage::{Disk, LogConfig, MemoryDisk, Recovery};
use rota_wire::protocol::{
    Batch, BatchBuilder, Command, GroupAction, Origin, RecordKind, SessionId,
};
use rota_wire::{Offset, Retention};

const STREAMS: [&[u8]; 3] = [b"a", b"b", b"c"];

/// All that a replica starts from.
#[derive(Clone)]
pub struct Directory {
    pub config: ShardConfig,
    pub log: LogConfig,
    pub disk: MemoryDisk,
}

pub struct Replica {
    pub directory: Directory,
    pub shard: Shard,
}

/// The time after so many turns.
pub fn clock(turn: u64) -> Now {
    let unix_ms = 40 * turn;
    Now {
        monotonic: Duration::from_millis(unix_ms),
        unix_ms,
    }
}

impl Replica {
    pub fn start(mut directory: Directory, now: Now) -> Result<Self, ShardError> {
        let recovery = Recovery::start(&mut directory.disk, directory.log.clone())?;
        let shard = Shard::recover(directory.config.clone(), recovery, now)?;
        Ok(Self { directory, shard })
    }

    /// A few steps, each with all the disk's work that it leads to.
    pub fn turn(&mut self, now: Now) -> Result<Vec<Output>, ShardError> {
        let (shard, disk) = (&mut self.shard, &mut self.directory.disk);
        for _ in 0..3 {
            shard.step(now)?;
            loop {
                std::iter::from_fn(|| shard.poll_io()).for_each(|request| disk.submit(request));
                let Some(completion) = disk.poll() else { break };
                shard.handle_io(completion)?;
            }
        }
        Ok(std::iter::from_fn(|| shard.poll_output()).collect())
    }
}

pub fn writes(session: SessionId, sequence: u64) -> Batch {
    let (mut builder, turn) = (BatchBuilder::default(), sequence as usize);
    let (key, value) = (&[b'k', turn as u8 % 4][..], &[turn as u8; 9][..]);
    builder.push_with(Command::Append {
        stream: STREAMS[turn % 3],
        kind: RecordKind::Bytes,
        expected: None,
        records: vec![vec![turn as u8; [2, 70][turn % 2]]; 1 + turn % 5],
    });
    let retention = Retention::default()
        .with_bytes(900)
        .with_age(Duration::from_secs(4));
    builder.push(match turn % 5 {
        0 => Command::Put { key, value },
        1 => Command::Retain {
            stream: STREAMS[0],
            retention,
        },
        2 => Command::CompareAndSet {
            key,
            expected: None,
            value: Some(value),
        },
        3 => Command::Trim {
            stream: STREAMS[1],
            before: Offset(sequence / 4),
        },
        _ => Command::Delete { key },
    });
    builder.push(Command::Group {
        stream: STREAMS[2],
        group: b"g",
        consumer: b"c",
        action: match turn % 3 {
            0 => GroupAction::Create { from: None },
            1 => GroupAction::Deliver {
                limit: 2,
                idle_ms: Some(900),
            },
            _ => GroupAction::Acknowledge {
                from: Offset(0),
                to: Offset(sequence / 2),
            },
        },
    });
    builder.finish(Origin::Session {
        session,
        sequence,
        answered: sequence.saturating_sub(4),
    })
}

pub fn reads(id: u64) -> Batch {
    let mut builder = BatchBuilder::default();
    builder.push(Command::Get { key: b"k\0" });
    for stream in STREAMS {
        builder.push(Command::Describe { stream });
        builder.push(Command::Groups { stream });
        builder.push(Command::Seek {
            stream,
            time_ms: 700 * (id % 10),
        });
        builder.push(Command::Read {
            stream,
            from: Offset(id % 40),
            limit: 30,
            wait: false,
        });
    }
    builder.finish(Origin::Query { id })
}
