//! A core's state under Paxos's names.

use rota_wire::protocol::{Entry, Round, Term};

/// The paper's Figure 3, read-only. Raft* and MultiPaxos offer it, so whatever reads nothing else
/// works on both. Raft does not: it erases accepted entries, and keeps old terms on new proposals.
pub trait PaxosView {
    /// The highest ballot that this node has promised. It names the only node that may propose in it.
    fn ballot(&self) -> Term;

    /// Whether this node may propose under that ballot.
    fn phase1_succeeded(&self) -> bool;

    /// The ballot and the value accepted for an instance. Applied instances may be forgotten.
    fn instance(&self, round: Round) -> Option<(Term, &Entry)>;

    /// The first instance after all that are accepted here: the next that a leader would use.
    fn unused(&self) -> Round;

    /// Every instance below this is known to be chosen.
    fn chosen(&self) -> Round;
}
