//! Applying decided slots: the sessions filter, and the state machine does the rest.

use rota_wire::protocol::{Batch, Origin, Outcome, SessionId, Slot, Value, Verdict};

use crate::state::{Position, Sessions, StateMachine};

pub(super) struct Applier {
    sessions: Sessions,
    machine: Box<dyn StateMachine>,
    /// The log's time: the latest that any applied slot carried.
    time_ms: u64,
    slots: u64,
}

impl Applier {
    pub fn new(machine: Box<dyn StateMachine>) -> Self {
        Self {
            sessions: Sessions::default(),
            machine,
            time_ms: 0,
            slots: 0,
        }
    }

    pub fn machine(&self) -> &dyn StateMachine {
        self.machine.as_ref()
    }

    /// How many slots with client values have been applied.
    pub fn slots(&self) -> u64 {
        self.slots
    }

    pub fn next_sequence(&self, session: SessionId) -> Option<u64> {
        self.sessions.next_sequence(session)
    }

    /// The outcomes of a session's batch after up to `earlier_bytes` of others, on other names.
    pub fn predict(
        &self,
        session: SessionId,
        batch: &Batch,
        earlier_bytes: usize,
    ) -> Option<Vec<Outcome>> {
        let outcomes = batch
            .commands()
            .map(|command| self.machine.predict(&command));
        self.sessions
            .outlasts(session, earlier_bytes)
            .then(|| outcomes.collect())?
    }

    /// Applies the next slot, and tells `decided` what became of each batch.
    pub fn apply(&mut self, slot: Slot, value: &Value, mut decided: impl FnMut(&Batch, Verdict)) {
        self.time_ms = self.time_ms.max(value.time_ms());
        self.slots += 1;
        for (batch, place) in value.batches().iter().zip(0..=u16::MAX) {
            let verdict = match batch.origin() {
                Origin::Open { nonce } => self.sessions.open(nonce),
                Origin::Probe { .. } => Verdict::Applied(Vec::new()),
                Origin::Session {
                    session,
                    sequence,
                    answered,
                } => {
                    let position = Position { slot, batch: place };
                    let apply = || self.machine.apply(position, self.time_ms, batch);
                    self.sessions.admit(session, sequence, answered, apply)
                }
                Origin::Query { .. } => unreachable!("validation keeps queries out of the log"),
            };
            decided(batch, verdict);
        }
    }
}
