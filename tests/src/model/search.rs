//! The breadth-first search.

use std::fmt;

use foldhash::HashMap;

use super::cluster::{Cluster, Key, State};
use super::intern::Id;
use super::{Bounds, Budgets, Milestone};

/// What a search that found nothing wrong went through.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// States of the cluster that were expanded.
    pub states: usize,
    /// Moves made from them.
    pub transitions: u64,
    /// The most moves that any state is from the start.
    pub depth: u16,
    /// Distinct states of single nodes.
    pub node_states: usize,
    /// Distinct steps that the engine took from those.
    pub node_steps: usize,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} states, {} transitions, depth {}; {} node states, {} node steps",
            self.states, self.transitions, self.depth, self.node_states, self.node_steps
        )
    }
}

/// Why a search does not pass.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Failure {
    /// An invariant is broken.
    Violation {
        /// What is wrong.
        reason: String,
        /// The nodes' steps in a shortest run that shows it, from the end of the opening.
        trace: Vec<String>,
    },
    /// The bounds ought to allow this, and it never happened.
    Vacuous(Milestone),
    /// There are more states than this.
    TooLarge(usize),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Violation { reason, trace } => {
                for (step, number) in trace.iter().zip(1..) {
                    writeln!(f, "{number:3}. {step}")?;
                }
                f.write_str(reason)
            }
            Self::Vacuous(milestone) => {
                write!(
                    f,
                    "no run reaches {milestone:?}, so the search shows nothing"
                )
            }
            Self::TooLarge(states) => {
                write!(f, "there are more than {states} states; lower the bounds")
            }
        }
    }
}

impl std::error::Error for Failure {}

/// Stands for no state.
const NONE: u32 = u32::MAX;

struct Visit {
    key: Key,
    left: Budgets,
    /// Where its packets start in [`Visits::packets`], and how many there are.
    network: (u32, u8),
    /// The state from which it was reached, and by which of that one's moves.
    origin: (u32, u8),
    depth: u16,
    /// The next earlier state with the same key that no later one covers.
    rival: u32,
    /// Whether another at the same depth turned out to cover it.
    covered: bool,
}

/// The states so far, in the order in which they are expanded.
#[derive(Default)]
struct Visits {
    all: Vec<Visit>,
    packets: Vec<Id>,
    latest: HashMap<Key, u32>,
}

/// Whether one ordered set holds all of another.
fn includes(larger: &[Id], smaller: &[Id]) -> bool {
    let mut rest = larger.iter();
    smaller.len() <= larger.len() && smaller.iter().all(|id| rest.any(|other| other == id))
}

impl Visits {
    fn network(&self, visit: &Visit) -> &[Id] {
        &self.packets[visit.network.0 as usize..][..visit.network.1.into()]
    }

    fn state(&self, index: usize) -> State {
        let visit = &self.all[index];
        State {
            key: visit.key,
            left: visit.left,
            network: self.network(visit).to_vec(),
        }
    }

    /// Adds a state unless an earlier one covers it.
    fn add(&mut self, state: &State, origin: (u32, u8), depth: u16) -> bool {
        let mut first = self.latest.get(&state.key).copied().unwrap_or(NONE);
        let (mut previous, mut next) = (NONE, first);
        while let Some(other) = self.all.get(next as usize) {
            let (network, rival) = (self.network(other), other.rival);
            // No rival covers another, so none has been unlinked if this one covers the state.
            if other.left.covers(state.left) && includes(network, &state.network) {
                return false;
            }
            if state.left.covers(other.left) && includes(&state.network, network) {
                // One that is nearer the start is still expanded, which keeps traces shortest.
                self.all[next as usize].covered = other.depth == depth;
                match self.all.get_mut(previous as usize) {
                    Some(previous) => previous.rival = rival,
                    None => first = rival,
                }
            } else {
                previous = next;
            }
            next = rival;
        }
        let start = u32::try_from(self.packets.len()).expect("the packets fit in memory");
        let count = u8::try_from(state.network.len()).expect("the network is small");
        self.latest.insert(state.key, self.all.len() as u32);
        self.packets.extend(&state.network);
        self.all.push(Visit {
            key: state.key,
            left: state.left,
            network: (start, count),
            origin,
            depth,
            rival: first,
            covered: false,
        });
        true
    }

    /// Makes again the moves that led to a state, and one more.
    fn retrace(&self, cluster: &mut Cluster, last: (u32, u8)) -> Vec<String> {
        let earlier = |&(from, _): &(u32, u8)| (from > 0).then(|| self.all[from as usize].origin);
        let path: Vec<_> = std::iter::successors(Some(last), earlier).collect();
        cluster.trace = Some(Vec::new());
        for &(from, number) in path.iter().rev() {
            let mut state = self.state(from as usize);
            let chosen = cluster.moves(&state)[usize::from(number)];
            // Only the last can fail, and its reason is known.
            _ = cluster.perform(&mut state, chosen);
        }
        cluster.trace.take().unwrap_or_default()
    }
}

/// Checks every run within `bounds`, or gives up after `states_max` states.
pub fn search(bounds: &Bounds, states_max: usize) -> Result<Report, Failure> {
    let (mut cluster, mut visits) = (Cluster::new(bounds), Visits::default());
    let start = cluster.open().map_err(|reason| Failure::Violation {
        reason: format!("in the opening, {reason}"),
        trace: Vec::new(),
    })?;
    visits.add(&start, (NONE, 0), 0);
    let (mut states, mut transitions, mut depth) = (0, 0, 0);
    let (mut index, mut next) = (0, State::default());
    while let Some(visit) = visits.all.get(index) {
        index += 1;
        if visit.covered {
            continue;
        }
        (states, depth) = (states + 1, visit.depth);
        if states > states_max {
            return Err(Failure::TooLarge(states_max));
        }
        let state = visits.state(index - 1);
        for (number, chosen) in cluster.moves(&state).into_iter().enumerate() {
            let number = u8::try_from(number).expect("a state has few moves");
            let origin = (index as u32 - 1, number);
            transitions += 1;
            (next.key, next.left) = (state.key, state.left);
            next.network.clone_from(&state.network);
            let checked = cluster.perform(&mut next, chosen).and_then(|()| {
                match visits.add(&next, origin, depth + 1) {
                    true => cluster.check(&next),
                    false => Ok(()),
                }
            });
            if let Err(reason) = checked {
                let trace = visits.retrace(&mut cluster, origin);
                return Err(Failure::Violation { reason, trace });
            }
        }
    }
    if let Some(missed) = bounds.milestones().find(|it| !cluster.reached.contains(it)) {
        return Err(Failure::Vacuous(missed));
    }
    let (node_states, node_steps) = cluster.atlas.size();
    Ok(Report {
        states,
        transitions,
        depth,
        node_states,
        node_steps,
    })
}
