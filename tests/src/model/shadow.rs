//! The refinement checker as part of a state of the search.

use anyhow::Result;
use foldhash::HashMap;

use super::atlas::Atlas;
use super::intern::{Id, Interner};
use crate::refinement::Refinement;

/// What a checker is told.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum News {
    /// A node has taken a step, and has this view.
    Stepped(Id),
    /// A node has come back from a crash with this view.
    Recovered(Id),
    /// This packet has left its sender.
    Sent(Id),
}

/// The states of Paxos that follow a run, one for each lane.
#[derive(Default)]
pub(super) struct Shadows {
    all: Interner<Vec<Refinement>>,
    next: HashMap<(Id, News), Id>,
}

impl Shadows {
    pub fn start(&mut self, nodes: u16, lanes: usize) -> Id {
        self.all.intern(vec![Refinement::new(nodes); lanes])
    }

    /// Takes the Paxos steps that explain `news`, or says why there are none.
    pub fn follow(&mut self, shadow: Id, news: News, atlas: &Atlas) -> Result<Id, String> {
        if let Some(&next) = self.next.get(&(shadow, news)) {
            return Ok(next);
        }
        let mut lanes = self.all[shadow].clone();
        tell(&mut lanes, news, atlas).map_err(|error| format!("{error:#}"))?;
        let next = self.all.intern(lanes);
        self.next.insert((shadow, news), next);
        Ok(next)
    }
}

fn tell(checkers: &mut [Refinement], news: News, atlas: &Atlas) -> Result<()> {
    match news {
        News::Stepped(view) | News::Recovered(view) => {
            let view = &atlas.views[view];
            for (checker, lane) in checkers.iter_mut().zip(&view.lanes) {
                match news {
                    News::Recovered(_) => checker.recovered(view.node, lane.state())?,
                    _ => _ = checker.step(view.node, lane.state())?,
                }
            }
        }
        News::Sent(packet) => {
            let packet = &atlas.packets[packet];
            if let Some(it) = packet.outgoing() {
                checkers[it.lane.index()].sent(packet.from, it.term, &it.message)?;
            }
        }
    }
    Ok(())
}
