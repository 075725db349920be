//! How a step reads in a trace.

use super::atlas::{Atlas, LaneView};
use super::disk::Kept;
use super::intern::Id;
use super::node::{Event, Step};
use super::packet::show_entries;

/// What a node did, and how that changed its lanes. There is no `after` if it panicked.
pub(super) fn describe(atlas: &Atlas, step: Step, before: Id, after: Option<Id>) -> String {
    let mut line = format!("node {} ", atlas.view(before).node);
    line += &match step.event {
        Event::Receive(packet) => format!("gets {}", atlas.packets[packet]),
        Event::Propose(lane, number) => format!("proposes v{number} in lane {lane}"),
        Event::Campaign(lane, _) => format!("campaigns for lane {lane}"),
        Event::Raise(_, term) => format!("hears of term {term}"),
        Event::Heartbeat => "sends heartbeats".into(),
        Event::Sync => "completes its writes".into(),
        Event::Crash(Kept { frames, saves }) => {
            format!("crashes, keeping {frames} pending frames and {saves} pending promises")
        }
        Event::Wake => "looks at its clock".into(),
    };
    if step.stalls {
        line += ", and its disk falls behind";
    }
    let Some(after) = after else {
        return line;
    };
    let lanes = |local| atlas.view(local).lanes.iter().map(show_lane);
    for (lane, (old, new)) in lanes(before).zip(lanes(after)).enumerate() {
        if old != new {
            line += &format!("\n       lane {lane}: {new}");
        }
    }
    line
}

fn show_lane(lane: &LaneView) -> String {
    let LaneView { term, log, .. } = lane;
    let role = if lane.leads { "leads in" } else { "is in" };
    let entries: Vec<_> = log.within(log.start()..log.end()).collect();
    let (entries, start, commit) = (show_entries(&entries), log.start(), log.commit());
    format!("{role} term {term}, with {entries} from round {start} and commit {commit}")
}
