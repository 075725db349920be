//! The model's disk, which keeps what the journal would and loses what storage may.

use rota_engine::consensus::{Change, Lanes, Reason, placed};
use rota_wire::protocol::{LaneId, Round, Term};

/// A record of the write-ahead log. A crash keeps it whole or not at all.
#[derive(Clone, Debug)]
pub(super) enum Frame {
    Change(LaneId, Change),
    /// Each lane's term and commit index.
    Commits(Vec<(Term, Round)>),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Promises {
    /// Each lane's term and log ballot.
    pub lanes: Vec<(Term, Term)>,
    pub ceiling: Round,
}

/// How many of the pending frames and saves of the promises a crash keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Kept {
    pub frames: u8,
    pub saves: u8,
}

/// What is written and not durable.
#[derive(Debug, Default)]
pub(super) struct Pending {
    frames: Vec<Frame>,
    /// Each with the number of frames that must be durable before it. Later frames do not wait for it.
    saves: Vec<(usize, Promises)>,
}

#[derive(Debug, Default)]
pub(super) struct Disk {
    pub frames: Vec<Frame>,
    pub promises: Promises,
    pub pending: Pending,
    /// Rises whenever what is durable changes.
    pub version: u32,
    commits_written: Vec<Round>,
}

impl Disk {
    pub fn write(&mut self, lane: LaneId, change: Change) {
        if change.reason == Reason::Install {
            return self.pending.frames.push(Frame::Change(lane, change));
        }
        for (from, entry) in placed(change.from, &change.entries) {
            let entries = vec![entry.clone()];
            let part = Change {
                from,
                entries,
                ..change
            };
            self.pending.frames.push(Frame::Change(lane, part));
        }
    }

    /// Ends a step, all of whose changes have been written.
    pub fn flush(&mut self, lanes: &Lanes, promises_changed: bool) {
        let states = || lanes.ids().map(|lane| lanes.state(lane));
        let commits = states().map(|state| state.log.commit());
        if commits.ne(self.commits_written.iter().copied()) {
            let commits = states().map(|state| (state.term, state.log.commit()));
            self.pending.frames.push(Frame::Commits(commits.collect()));
            self.open(lanes);
        }
        if promises_changed {
            let promised = states().map(|state| (state.term, state.log.installed()));
            let promises = Promises {
                lanes: promised.collect(),
                ceiling: lanes.ceiling(),
            };
            let before = self.pending.frames.len();
            self.pending.saves.push((before, promises));
        }
    }

    /// Takes the commit indexes of `lanes` as written.
    pub fn open(&mut self, lanes: &Lanes) {
        self.commits_written = lanes.ids().map(|lane| lanes.log(lane).commit()).collect();
    }

    pub fn is_behind(&self) -> bool {
        !self.pending.frames.is_empty() || !self.pending.saves.is_empty()
    }

    pub fn sync(&mut self) {
        if self.is_behind() {
            self.keep(Kept {
                frames: self.pending.frames.len() as u8,
                saves: self.pending.saves.len() as u8,
            });
        }
    }

    /// Everything that a crash may keep. The last is all that is pending.
    pub fn crash_outcomes(&self) -> Vec<Kept> {
        let outcomes = (0..=self.pending.frames.len()).flat_map(|frames| {
            let saves = self.pending.saves.iter();
            let possible = saves.filter(|(before, _)| *before <= frames).count();
            (0..=possible as u8).map(move |saves| Kept {
                frames: frames as u8,
                saves,
            })
        });
        outcomes.collect()
    }

    /// Makes part of what is pending durable, and loses the rest.
    pub fn keep(&mut self, kept: Kept) {
        let Pending { frames, saves } = std::mem::take(&mut self.pending);
        self.frames
            .extend(frames.into_iter().take(kept.frames.into()));
        if let Some((_, promises)) = saves.into_iter().take(kept.saves.into()).next_back() {
            self.promises = promises;
        }
        self.version += 1;
    }
}
