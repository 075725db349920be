//! Logs, messages and replies in a few words each.

use rota_engine::consensus::LaneState;
use rota_engine::shard::Shard;
use rota_wire::protocol::{
    Aside, Batch, Command, Entry, LaneMessage, Origin, PeerBody, PeerMessage, Round, Transfer,
};

use crate::world::{Action, Call, Reply, Text};

fn list(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().collect::<Vec<_>>().join(separator)
}

fn quoted(texts: &[Text]) -> String {
    list(
        texts.iter().map(|text| format!("{:?}", text.trim_end())),
        " ",
    )
}

pub(super) fn call(call: &Call) -> String {
    let name = &call.name;
    let asked = match &call.action {
        Action::Append(records) => format!("append {name} {}", quoted(records)),
        Action::Read { .. } => format!("read {name}"),
        Action::Put(value) => format!("put {name} {value:?}"),
        Action::Get => format!("get {name}"),
        other => format!("{other:?} {name}"),
    };
    let told = match &call.reply {
        None => "no reply".into(),
        Some(Reply::Offset(offset)) => format!("offset {offset}"),
        Some(Reply::Records(records, _)) if !records.is_empty() => quoted(records),
        Some(Reply::Value(Some(value))) => format!("{value:?}"),
        Some(Reply::Records(..) | Reply::Value(None)) => "nothing".into(),
        Some(Reply::TrimmedTo(start)) => format!("trimmed to {start}"),
        Some(Reply::BeyondEnd(end)) => format!("it ends at {end}"),
        Some(Reply::SessionExpired) => "session expired".into(),
        Some(Reply::DiskFull) => "disk full".into(),
        Some(Reply::Stored) => "done".into(),
        Some(Reply::Changed(changed)) => changed.to_string(),
    };
    format!("{asked}: {told}")
}

fn batch(batch: &Batch) -> String {
    let text = |bytes: &[u8]| format!("{:?}", String::from_utf8_lossy(bytes).trim_end());
    let command = |command: Command<'_>| match command {
        Command::Append { records, .. } => list(records.map(text), "+"),
        Command::Put { value, .. } => text(value),
        other => text(other.name()),
    };
    match batch.origin() {
        Origin::Open { .. } => "open".into(),
        Origin::Probe { .. } => "marker".into(),
        _ => list(batch.commands().map(command), "+"),
    }
}

fn entry(entry: &Entry) -> String {
    match entry {
        Entry::Value(value) => list(value.batches().iter().map(batch), "+"),
        Entry::Noop(rounds) => format!("noop*{rounds}"),
        Entry::Skip(rounds) => format!("skip*{rounds}"),
    }
}

fn entries(entries: &[Entry]) -> String {
    format!("[{}]", list(entries.iter().map(entry), " "))
}

/// A line for each lane: its role, its term, what is chosen, and what is not with its ballots.
pub(super) fn lanes(shard: &Shard) -> impl Iterator<Item = String> {
    shard
        .lanes()
        .enumerate()
        .map(|(lane, LaneState { term, leads, log })| {
            let role = if leads { "leads" } else { "follows" };
            let part = |rounds| entries(&log.within(rounds).collect::<Vec<_>>());
            let forgotten = if log.start() > Round(0) {
                format!("..{} ", log.start())
            } else {
                String::new()
            };
            let mut text = format!(
                "lane {lane}: {role} term {term}, chosen {forgotten}{}",
                part(log.start()..log.commit())
            );
            let mut round = log.commit();
            while round < log.end() {
                let (ballot, run) = log.ballot_run(round);
                let end = run.end.min(log.end());
                text += &match log.instance(round) {
                    Some(_) => format!(", in {ballot} {}", part(round..end)),
                    None => format!(", a hole of {}", end - round),
                };
                round = end;
            }
            text
        })
}

pub(super) fn message(message: &PeerMessage) -> String {
    match &message.body {
        PeerBody::Lane {
            lane,
            term,
            message,
        } => {
            let step = match message {
                LaneMessage::PreVote { .. } => "pre-vote".into(),
                LaneMessage::Resign => "resign".into(),
                LaneMessage::Listening => "listening".into(),
                LaneMessage::PreVoteOk(_) => "pre-vote ok".into(),
                LaneMessage::Recall { .. } => "reach?".into(),
                LaneMessage::Reach { end, .. } => format!("reach {end}"),
                LaneMessage::RequestVote { .. } => "request vote".into(),
                LaneMessage::Vote(part) => format!("vote {}", entries(&part.entries)),
                LaneMessage::Append(append) => {
                    format!(
                        "append at {} {}, commit {}",
                        append.from,
                        entries(&append.entries),
                        append.commit
                    )
                }
                LaneMessage::AppendOk { from, end, .. } => format!("append ok {from}..{end}"),
                LaneMessage::LeaseAsk { .. } => "lease?".into(),
                LaneMessage::LeaseGrant { .. } => "lease".into(),
                LaneMessage::AppendRefused { resume, pad_to, .. } => {
                    format!("append refused, resume at {resume}, pad to {pad_to}")
                }
                LaneMessage::Chosen {
                    from,
                    entries: chosen,
                    ..
                } => format!("chosen at {from} {}", entries(chosen)),
            };
            format!("lane {lane} term {term}: {step}")
        }
        PeerBody::Forward { batches, .. } => {
            format!("forward {}", list(batches.iter().map(batch), " "))
        }
        PeerBody::Aside(Aside::Call { .. }) => "present?".into(),
        PeerBody::Aside(Aside::Present { .. }) => "present".into(),
        PeerBody::Aside(Aside::LeaseRelease { .. }) => "release".into(),
        PeerBody::Aside(Aside::LeaseAsk { .. }) => "lease?".into(),
        PeerBody::Aside(Aside::LeaseReply { index, .. }) => {
            if index.is_some() { "lease" } else { "no lease" }.into()
        }
        PeerBody::Transfer(Transfer::AskSnapshot { part, .. }) => format!("snapshot part {part}?"),
        PeerBody::Transfer(Transfer::Snapshot { part, .. }) => format!("snapshot part {part}"),
        PeerBody::Transfer(Transfer::AskRecords { .. }) => "records?".into(),
        PeerBody::Transfer(Transfer::Records { .. }) => "records".into(),
        PeerBody::Progress(_) => "progress".into(),
        PeerBody::Fetch { lane, from } => format!("fetch lane {lane} from {from}"),
        PeerBody::ReadIndex { .. } => "read index?".into(),
        PeerBody::ReadIndexReply { .. } => "read index".into(),
    }
}
