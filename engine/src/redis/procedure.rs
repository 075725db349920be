//! The commands that take more than one round: a read that blocks, a group's read of several shards,
//! and a scan.

use std::time::Duration;

use rota_wire::{ClusterSettings, ShardId};

use super::commands::keys::{Cursor, ScanOptions};
use super::commands::reads;
use super::replies::Pieces;
use super::table::{self, CHECK_GROUPS, Keys, SCAN_SHARD, Spec, Spread};
use super::words::{Result, Words, error};
use super::{Replies, Round, Version, Wake, Watch};

/// A command under way. Run its [`Self::round`], and give it the replies, until it has its own.
#[derive(Debug)]
pub struct Procedure {
    words: Vec<Vec<u8>>,
    version: Version,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    /// No shard may deliver anything if another lacks the group.
    CheckGroups(Option<Duration>),
    /// How long it may block; zero is for ever.
    Read(Option<Duration>),
    /// How many more names to look at, and how many have been found.
    Scan {
        cursor: Cursor,
        left: u64,
        count: usize,
        found: Box<Replies>,
    },
}

/// What comes after one of a procedure's rounds.
pub(crate) enum Progress {
    Done(Replies),
    Again,
    /// Again once one of these has something, but for no longer in all than this, unless it is zero.
    Wait(Vec<Watch>, Duration),
}

impl Procedure {
    /// None if one round is enough.
    pub(super) fn start(
        settings: &ClusterSettings,
        spec: &Spec,
        words: Words<'_>,
        version: Version,
    ) -> Result<Option<Self>> {
        let stage = match spec.keys {
            Keys::Streams => {
                let block = reads::Options::parse(words)?.block;
                let mut shards = spec.keys(words).map(|key| settings.shard_of(key));
                let first = shards.next();
                match spec.writes() && shards.any(|shard| Some(shard) != first) {
                    true => Stage::CheckGroups(block),
                    false if block.is_some() => Stage::Read(block),
                    false => return Ok(None),
                }
            }
            Keys::Every(Spread::Scan) if settings.shards > 1 => {
                let ScanOptions { cursor, count, .. } = ScanOptions::parse(words)?;
                let found = Box::default();
                Stage::Scan {
                    cursor,
                    left: count,
                    count: 0,
                    found,
                }
            }
            _ => return Ok(None),
        };
        let words = words.iter().map(|word| word.to_vec()).collect();
        Ok(Some(Self {
            words,
            version,
            stage,
        }))
    }

    /// About how much memory it takes, with its words as the parser has them.
    pub fn weight(&self) -> usize {
        let found = match &self.stage {
            Stage::Scan { found, .. } => found.bytes().len(),
            _ => 0,
        };
        found + self.words.iter().map(|word| word.len() + 96).sum::<usize>()
    }

    /// What to ask next.
    pub fn round(&self, settings: &ClusterSettings) -> Round {
        let (mut round, mut words) = (
            Round::new(self.version),
            Vec::from_iter(self.words.iter().map(Vec::as_slice)),
        );
        let sent = match &self.stage {
            Stage::Scan { cursor, left, .. } => {
                let (shard, [cursor, left]) = (
                    cursor.shard(),
                    [cursor.0, *left].map(|number| number.to_string()),
                );
                let words = [
                    &[SCAN_SHARD, cursor.as_bytes()],
                    &words[2..],
                    &[b"count", left.as_bytes()],
                ]
                .concat();
                table::find_any(&words)
                    .map(|spec| round.send(ShardId(shard.min(settings.shards - 1)), spec, &words))
            }
            stage => {
                if let Stage::CheckGroups(_) = stage {
                    words[0] = CHECK_GROUPS;
                }
                table::find_any(&words).and_then(|spec| round.route(settings, spec, &words))
            }
        };
        if sent.is_err() {
            round.reply(sent);
        }
        round
    }

    pub(crate) fn absorb(&mut self, settings: &ClusterSettings, mut replies: Replies) -> Progress {
        let found_nothing = matches!(replies.bytes(), b"*-1\r\n" | b"_\r\n");
        match self.stage {
            Stage::CheckGroups(block) if found_nothing => {
                self.stage = Stage::Read(block);
                Progress::Again
            }
            Stage::Read(Some(patience)) if found_nothing => {
                self.pin_ids(&replies.watches);
                Progress::Wait(std::mem::take(&mut replies.watches), patience)
            }
            Stage::Scan { .. } if !replies.bytes().starts_with(b"-") => {
                self.absorb_scan(settings, replies)
            }
            _ => Progress::Done(replies),
        }
    }

    /// The reply, if a wait has ended with no reason to look again: in vain, or because of `wake`.
    pub(crate) fn after_wait(&self, wake: Option<Wake>) -> Option<Replies> {
        let mut replies = Replies::new(self.version, 0);
        match wake {
            Some(Wake::Records(_)) => return None,
            Some(Wake::StreamGone) => {
                replies.error(&error("UNBLOCKED the stream key no longer exists"))
            }
            Some(Wake::GroupGone) => replies.error(&error(
                "NOGROUP the consumer group this client was blocked on no longer exists",
            )),
            None => replies.null_array(),
        }
        Some(replies)
    }

    /// `$` means the last id as of the first look.
    fn pin_ids(&mut self, watches: &[Watch]) {
        let words = Vec::from_iter(self.words.iter().map(Vec::as_slice));
        let keys = reads::Options::parse(&words).map_or(0..0, |options| options.key_places());
        for place in keys.clone() {
            let watches = watches
                .iter()
                .filter(|watch| *watch.key == *self.words[place]);
            let last = watches.map(|watch| watch.after).max();
            if let (b"$", Some(id)) = (&self.words[place + keys.len()][..], last) {
                self.words[place + keys.len()] = id.to_string().into();
            }
        }
    }

    /// A shard's reply is its next cursor, how many names it looked at and how many it found, as three
    /// numbers of eight bytes after a `+`, and then those names.
    fn absorb_scan(&mut self, settings: &ClusterSettings, mut replies: Replies) -> Progress {
        let (
            Stage::Scan {
                cursor,
                left,
                count,
                found,
            },
            Some(numbers),
        ) = (&mut self.stage, replies.bytes().get(1..25))
        else {
            let mut failed = Replies::default();
            failed.error(&error("ERR a shard's reply to a scan is cut short"));
            return Progress::Done(failed);
        };
        let [next, seen, more] =
            std::array::from_fn(|place| u64::from_le_bytes(numbers.as_chunks().0[place]));
        (*left, *count) = (left.saturating_sub(seen), *count + more as usize);
        *cursor = if next == 0 {
            cursor.next_shard(settings.shards)
        } else {
            Cursor(next)
        };
        replies.end_piece();
        Pieces::new(replies).move_to(found, 25);
        if *left > 0 && cursor.0 != 0 {
            return Progress::Again;
        }
        let mut out = Replies::new(self.version, 0);
        out.array(2);
        out.string(cursor.0.to_string());
        out.array(*count);
        found.end_piece();
        Pieces::new(std::mem::take(found)).move_to(&mut out, 0);
        Progress::Done(out)
    }
}
