//! The limits that clients and nodes agree on. A later release may raise them.

use std::time::Duration;

/// The longest name of a stream, key, consumer group or consumer. The shortest is one byte.
pub const NAME_BYTES_MAX: usize = 1024;

/// The largest record or value.
pub const RECORD_BYTES_MAX: usize = 4 << 20;

/// The most that one atomic append or one compare-and-set may carry, counting
/// [`RECORD_OVERHEAD_BYTES`] for each record. There is room for two of the largest values.
pub const COMMAND_BYTES_MAX: usize = 2 * (RECORD_BYTES_MAX + RECORD_OVERHEAD_BYTES);

/// What a record costs in a batch beyond its own bytes.
pub const RECORD_OVERHEAD_BYTES: usize = 4;

/// How long a session lasts without a write, by the log's time.
pub const SESSION_IDLE_MAX: Duration = Duration::from_secs(24 * 60 * 60);

/// What a shard's keys and streams may take in memory, unless the cluster was made with another limit.
pub const MEMORY_BYTES_DEFAULT: u64 = 1 << 30;

/// The most shards in a cluster.
pub const SHARDS_MAX: u16 = 256;

/// The most nodes in a cluster.
pub const NODES_MAX: usize = 7;

/// The most consumer groups of one stream.
pub const GROUPS_MAX: usize = 4096;

/// The most records that one call delivers from one stream to a consumer, or acknowledges.
pub const DELIVERY_RECORDS_MAX: u32 = 100_000;

/// The longest request in the Redis protocol, and the most that a transaction may queue.
pub const REDIS_REQUEST_BYTES_MAX: usize = 8 << 20;

/// The longest typed line in the Redis protocol.
pub const REDIS_LINE_BYTES_MAX: usize = 64 << 10;

/// The most nodes that a cluster may have had removed, and still add one.
pub const REMOVED_NODES_MAX: usize = 4000;

/// The lengths that a token may have.
pub const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=512;

/// The longest reply of a custom state machine to a write.
pub const REPLY_BYTES_MAX: usize = 1024;

// The rest are the protocol's, and the client keeps to them by itself.

/// The largest encoded batch.
#[doc(hidden)]
pub const BATCH_BYTES_MAX: usize = COMMAND_BYTES_MAX + (64 << 10);

/// The most commands in one batch. An append of many records is one command.
#[doc(hidden)]
pub const BATCH_COMMANDS_MAX: usize = 4096;

/// The largest frame, on a socket or in the log.
#[doc(hidden)]
pub const FRAME_BYTES_MAX: usize = 10 << 20;

/// The most batches that one session may have unanswered.
#[doc(hidden)]
pub const SESSION_WINDOW: u64 = 64;

/// The most queries that one connection may have unanswered.
#[doc(hidden)]
pub const CONNECTION_QUERIES_MAX: usize = 1024;

/// How long a node holds a read that waits for records before it answers that there are none.
#[doc(hidden)]
pub const READ_WAIT_MAX: Duration = Duration::from_millis(500);
