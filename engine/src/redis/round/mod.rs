//! The commands that a connection has in flight: what each shard is asked, and where each reply will be.

mod assembly;

use std::collections::BTreeMap;

use rota_wire::protocol::{BatchBuilder, Command};
use rota_wire::{ClusterSettings, ShardId};

use crate::redis::commands::entries::Addition;
use crate::redis::commands::reads;
use crate::redis::table::{ADD_MANY, GET_EACH, Keys, Spec, Spread};
use crate::redis::words::{CROSS_SHARD, Result, Words, ensure, wrong_arity};
use crate::redis::{Replies, Version};

/// A round takes no more commands beyond these. With one more of the largest, each shard's share still
/// fits in a batch.
const COMMANDS_MAX: usize = 1024;
const BYTES_MAX: usize = 256 << 10;

/// One shard's share of a round.
#[derive(Clone, Debug)]
pub struct Request {
    /// The shard.
    pub shard: ShardId,
    /// The commands, in order.
    pub commands: BatchBuilder,
    /// Whether any is a write. The reads then go through the log too, which keeps them in order.
    pub writes: bool,
    /// The form of the replies.
    pub version: Version,
}

/// A request's place in its round.
type Part = usize;

/// Where one reply, or a few like ones, come from.
#[derive(Debug)]
enum Awaited {
    Local,
    /// So many pieces. If the first is an error, it stands for them all.
    Remote(Part, usize),
    /// One piece of each.
    Merged(Spread, Vec<Part>),
    /// The same, for replies that are a map of streams or nothing.
    Streams {
        parts: Vec<Part>,
        delivers: bool,
    },
    /// For each command, whether its piece is local. The others follow one that says whether they ran.
    Transaction(Option<Part>, Vec<bool>),
}

/// A connection's commands that go to the shards together.
#[derive(Debug, Default)]
pub struct Round {
    requests: Vec<Request>,
    awaited: Vec<Awaited>,
    /// The replies that need no shard.
    pub(super) local: Replies,
    commands: usize,
    bytes: usize,
    /// The stream and the kind of record, if the last command is an `XADD` that others may join.
    adding: Option<(Vec<u8>, bool)>,
}

impl Round {
    pub(super) fn new(version: Version) -> Self {
        Self {
            local: Replies::new(version, 0),
            ..Self::default()
        }
    }

    /// Whether it has no commands.
    pub fn is_empty(&self) -> bool {
        self.awaited.is_empty()
    }

    /// Whether a request of this length may join.
    pub(super) fn has_room(&self, bytes: usize) -> bool {
        self.is_empty()
            || (self.commands < COMMANDS_MAX
                && self.bytes + self.local.weight() + bytes <= BYTES_MAX)
    }

    /// What to ask of the shards. [`Self::assemble`] takes their replies in the same order.
    pub fn take_requests(&mut self) -> Vec<Request> {
        std::mem::take(&mut self.requests)
    }

    /// Ends a reply that was made in [`Self::local`].
    pub(super) fn reply(&mut self, result: Result) {
        self.local.conclude(result);
        self.push_awaited(Awaited::Local);
    }

    /// Sends a command to the shards of its keys.
    pub(super) fn route(
        &mut self,
        settings: &ClusterSettings,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result {
        let shard_of = |key: &[u8]| settings.shard_of(key);
        let reply = match spec.keys {
            Keys::One(place) if spec.name == "xadd" => {
                return self.add(shard_of(words[place]), spec, words);
            }
            Keys::One(place) => Awaited::Remote(
                self.push(shard_of(words[place]), words[place], spec, words),
                1,
            ),
            Keys::Rest(step, spread) => {
                let shards = Vec::from_iter(spec.keys(words).map(shard_of));
                if shards.iter().all(|shard| *shard == shards[0]) {
                    Awaited::Remote(self.push(shards[0], b"", spec, words), 1)
                } else if (words.len() - 1).is_multiple_of(step) {
                    ensure(spread != Spread::Refuse, CROSS_SHARD)?;
                    self.spread(spread, &shards, spec, words)
                } else {
                    return Err(wrong_arity(spec.name));
                }
            }
            Keys::Every(spread) => {
                let shards = (0..settings.shards).map(ShardId);
                Awaited::Merged(
                    spread,
                    shards
                        .map(|shard| self.push(shard, b"", spec, words))
                        .collect(),
                )
            }
            Keys::Streams => return self.read_streams(settings, spec, words),
            Keys::Nothing => unreachable!("{} needs no shard", spec.name),
        };
        self.push_awaited(reply);
        Ok(())
    }

    /// Sends a command to one shard as it is.
    pub(super) fn send(&mut self, shard: ShardId, spec: &Spec, words: Words<'_>) {
        let part = self.push(shard, b"", spec, words);
        self.push_awaited(Awaited::Remote(part, 1));
    }

    /// Sends a transaction. `local` says which of its commands have their replies in [`Self::local`].
    pub(super) fn transaction(
        &mut self,
        remote: Option<(ShardId, Command<'_, Vec<&[u8]>>)>,
        local: Vec<bool>,
    ) {
        let part = remote.map(|(shard, command)| self.push_command(shard, command, true));
        self.push_awaited(Awaited::Transaction(part, local));
    }

    /// Each run of streams on one shard is a command of its own, so the replies are in the order asked.
    fn read_streams(
        &mut self,
        settings: &ClusterSettings,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result {
        let options = reads::Options::parse(words)?;
        let streams = Vec::from_iter(
            options
                .streams()
                .map(|(key, id)| (settings.shard_of(key), key, id)),
        );
        let push = |run: &[(ShardId, &[u8], &[u8])]| {
            let words = options.words_for(run.iter().map(|&(_, key, id)| (key, id)));
            self.push(
                run[0].0,
                b"",
                spec,
                &Vec::from_iter(words.iter().map(|word| &**word)),
            )
        };
        let parts = streams
            .chunk_by(|one, next| one.0 == next.0)
            .map(push)
            .collect();
        let delivers = spec.writes();
        self.push_awaited(Awaited::Streams { parts, delivers });
        Ok(())
    }

    fn spread(
        &mut self,
        spread: Spread,
        shards: &[ShardId],
        spec: &Spec,
        words: Words<'_>,
    ) -> Awaited {
        let name = if spread == Spread::Values {
            GET_EACH
        } else {
            words[0]
        };
        let mut shares = BTreeMap::new();
        for (shard, key) in shards.iter().zip(&words[1..]) {
            shares
                .entry(*shard)
                .or_insert_with(|| vec![name])
                .push(*key);
        }
        let mut parts = Vec::from_iter(
            shares
                .into_iter()
                .map(|(shard, words)| self.push(shard, b"", spec, &words)),
        );
        if spread == Spread::Values {
            parts = shards.iter().map(|shard| self.part_for(*shard)).collect();
        }
        Awaited::Merged(spread, parts)
    }

    /// Plain additions to one stream become one append, and so cost a replica what one does.
    fn add(&mut self, shard: ShardId, spec: &Spec, words: Words<'_>) -> Result {
        let (addition, key) = (Addition::parse(words)?, words[1]);
        let (field, record) = addition.record()?;
        if !addition.is_plain() {
            let packed = [addition.head(), &[field, &record]].concat();
            let part = self.push(shard, key, spec, &packed);
            self.push_awaited(Awaited::Remote(part, 1));
            return Ok(());
        }
        let joins = |(stream, bare): &(Vec<u8>, bool)| stream == key && *bare != field.is_empty();
        if self.adding.as_ref().is_some_and(joins)
            && let Some(Awaited::Remote(part, count)) = self.awaited.last_mut()
        {
            self.requests[*part].commands.extend_redis(&record);
            (*count, self.bytes) = (*count + 1, self.bytes + record.len() + 32);
            return Ok(());
        }
        let part = self.push(shard, key, spec, &[ADD_MANY, key, field, &record]);
        self.push_awaited(Awaited::Remote(part, 1));
        self.adding = Some((key.to_vec(), !field.is_empty()));
        Ok(())
    }

    fn push_awaited(&mut self, reply: Awaited) {
        self.awaited.push(reply);
        (self.adding, self.bytes) = (None, self.bytes + 16);
    }

    fn push(&mut self, shard: ShardId, key: &[u8], spec: &Spec, words: Words<'_>) -> Part {
        let grows = spec.grows();
        self.push_command(shard, Command::Redis { key, grows, words }, spec.writes())
    }

    fn push_command(
        &mut self,
        shard: ShardId,
        command: Command<'_, impl IntoIterator<Item: AsRef<[u8]>>>,
        writes: bool,
    ) -> Part {
        let part = self.part_for(shard);
        let request = &mut self.requests[part];
        let before = request.commands.encoded_len();
        request.commands.push_with(command);
        request.writes |= writes;
        self.bytes += request.commands.encoded_len() - before;
        self.commands += 1;
        part
    }

    fn part_for(&mut self, shard: ShardId) -> Part {
        self.requests
            .iter()
            .position(|request| request.shard == shard)
            .unwrap_or_else(|| {
                self.requests.push(Request {
                    shard,
                    commands: BatchBuilder::with_capacity(1024),
                    writes: false,
                    version: self.local.version,
                });
                self.requests.len() - 1
            })
    }
}
