//! Applying decided slots: the sessions filter, and the state machine does the rest.

use rota_storage::{BlobPlace, Extent, Location};
use rota_wire::Membership;
use rota_wire::protocol::{
    Batch, Epoch, Origin, Outcome, Records, SessionId, Slot, StateHash, Value, Verdict,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::gateway::Session;
use crate::state::{Blank, Members, Position, Sessions, StateMachine, Writes};

/// Whoever keeps the records of the slots that are applied.
pub(super) trait Keeper {
    /// These records, of the batch at `place`, are a stream's.
    fn keep(&mut self, extent: Extent, place: BlobPlace, batch: &Batch);
}

/// The replicated state.
pub(super) struct Applier {
    pub sessions: Sessions,
    pub members: Members,
    pub machine: Box<dyn StateMachine>,
    pub blank: Blank,
    /// How many slots with client values have been applied.
    pub slots: u64,
}

impl Applier {
    pub fn new(blank: Blank, membership: Membership) -> Self {
        Self {
            sessions: Sessions::default(),
            members: Members::new(membership),
            machine: blank(),
            blank,
            slots: 0,
        }
    }

    pub fn machine(&self) -> &dyn StateMachine {
        self.machine.as_ref()
    }

    pub fn epoch(&self) -> Epoch {
        self.members.now.epoch
    }

    pub fn hash(&self) -> StateHash {
        let mix = |hash, word: u64| xxh3_64_with_seed(&word.to_le_bytes(), hash);
        let words =
            (self.sessions.fingerprint().into_iter()).chain([self.members.latest().changes]);
        StateHash {
            slots: self.slots,
            hash: words.fold(self.machine.hash(), mix),
        }
    }

    /// The outcomes of a session's batch after up to `earlier_bytes` of others, on other names and
    /// with no later time than `time_ms`.
    pub fn predict(
        &self,
        session: SessionId,
        batch: &Batch,
        earlier_bytes: usize,
        time_ms: u64,
    ) -> Option<Vec<Outcome>> {
        let outcomes = batch
            .commands()
            .map(|command| self.machine.built_in()?.predict(&command, earlier_bytes));
        self.sessions
            .outlasts(session, earlier_bytes, time_ms)
            .then(|| outcomes.collect())?
    }

    /// Applies the next slot, whose frame is at `location`, and tells `decided` what became of each batch.
    pub fn apply(
        &mut self,
        (slot, value): (Slot, &Value),
        location: Location,
        keeper: &mut dyn Keeper,
        mut gateway: Option<&mut Session>,
        mut decided: impl FnMut(&Batch, Verdict),
    ) {
        self.sessions.advance(value.time_ms());
        self.slots += 1;
        let (batches, time_ms) = (value.batches().iter(), self.sessions.time_ms());
        self.machine.advance(time_ms);
        let places = location.place_blobs(batches.clone().map(Batch::blob));
        for ((batch, place), number) in batches.zip(places).zip(0..=u16::MAX) {
            let position = Position {
                epoch: self.members.now.epoch,
                slot,
                batch: number,
            };
            let mut apply = || {
                let mut keep = |appended, records: &Records<'_>| {
                    let extent = Extent::in_batch(appended, place, batch.blob(), records);
                    keeper.keep(extent, place, batch);
                };
                let replies = gateway
                    .as_mut()
                    .map(|gateway| gateway.replies_to(batch.origin()));
                self.machine
                    .apply(Writes::new(
                        position,
                        time_ms,
                        batch,
                        &mut keep,
                        replies.unwrap_or_default(),
                    ))
                    .0
            };
            let verdict = match batch.origin() {
                Origin::Open { nonce } => self.sessions.open(nonce),
                Origin::Probe { .. } => Verdict::Applied(Vec::new()),
                Origin::Members { .. } => {
                    self.members.apply(batch);
                    Verdict::Applied(Vec::new())
                }
                Origin::Upkeep { .. } => Verdict::Applied(apply()),
                Origin::Session {
                    session,
                    sequence,
                    answered,
                } => self.sessions.admit(session, sequence, answered, apply),
                Origin::Query { .. } => unreachable!("validation keeps queries out of the log"),
            };
            decided(batch, verdict);
        }
    }
}
