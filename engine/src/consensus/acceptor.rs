//! What a node holds of one lane, and the few steps from which every core builds its own.

use std::ops::Range;

use rota_wire::NodeId;
use rota_wire::protocol::{Append, Entry, LaneMessage, Round, Slot, Term};

use super::context::Context;
use super::{Change, Effect, LaneLog, PaxosView, Reason, placed};

/// A term and a log. All writes go through here, so no core can accept without the optimisations
/// hearing of it, or acknowledge without their note.
#[derive(Debug, Default)]
pub(super) struct Acceptor {
    pub term: Term,
    pub log: LaneLog,
    /// Whether this node won `term`, in this life, and has not stepped down.
    pub leads: bool,
}

impl Acceptor {
    /// Changes the log, in memory at once and on disk in due course.
    pub fn write(
        &mut self,
        cx: &mut Context<'_>,
        reason: Reason,
        ballot: Term,
        from: Round,
        entries: Vec<Entry>,
    ) {
        let change = Change {
            reason,
            term: self.term,
            ballot,
            from,
            entries,
        };
        self.log.apply(&change);
        for (round, entry) in placed(from, &change.entries) {
            cx.optimisation.accepted(Slot::new(round, cx.lane), entry);
        }
        cx.effects.push(Effect::Write(cx.lane, change));
        if reason == Reason::Install {
            cx.effects.push(Effect::SavePromises);
        }
    }

    /// Accepts entries at the end of the log, under the present term.
    pub fn extend(&mut self, cx: &mut Context<'_>, entries: Vec<Entry>) {
        self.write(cx, Reason::Accept, self.term, self.log.end(), entries);
    }

    /// Tells this term's leader, who may be this node, that its entries in `rounds` are durable here.
    pub fn acknowledge(&self, cx: &mut Context<'_>, rounds: Range<Round>) {
        let (from, end, note) = (rounds.start, rounds.end, cx.optimisation.note(cx.now));
        cx.send_when_durable(
            self.term.node,
            self.term,
            LaneMessage::AppendOk { from, end, note },
        );
    }

    /// Acknowledges the whole log, which is a prefix of the leader's.
    pub fn acknowledge_all(&self, cx: &mut Context<'_>) {
        self.acknowledge(cx, Round(0)..self.log.end());
    }

    /// Tells the leader only that it is heard, so that its quorum check outlasts a long transfer.
    pub fn say_listening(&self, cx: &mut Context<'_>) {
        cx.send(self.term.node, self.term, LaneMessage::Listening);
    }

    /// Asks an append's sender to go back to `resume`, and to make its log at least `pad_to` long.
    pub fn refuse(
        &self,
        cx: &mut Context<'_>,
        to: NodeId,
        append: &Append,
        resume: Round,
        pad_to: Round,
    ) {
        let attempt = append.attempt;
        cx.send(
            to,
            self.term,
            LaneMessage::AppendRefused {
                attempt,
                resume,
                pad_to,
            },
        );
    }
}

impl PaxosView for Acceptor {
    fn ballot(&self) -> Term {
        self.term
    }

    fn phase1_succeeded(&self) -> bool {
        self.leads
    }

    fn instance(&self, round: Round) -> Option<(Term, &Entry)> {
        self.log.instance(round)
    }

    fn unused(&self) -> Round {
        self.log.end()
    }

    fn chosen(&self) -> Round {
        self.log.commit()
    }
}
