//! What one stream or key does when it is called one call at a time: the model that a history must
//! fit.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use porcupine_rs::Model;
use rota_wire::Retention;

use super::{Action, Reply, Text};

/// A stream or a key on one machine. A key holds no more than one text.
#[derive(Clone, Debug)]
pub(super) struct Object;

/// An object's state. The search copies and hashes it at every step, so both take constant time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Contents {
    texts: Arc<[Text]>,
    /// The oldest offset. Retention moves it unseen, so here it moves when a reply shows that it has.
    start: u64,
    retention: Retention,
}

impl Hash for Contents {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.texts.last(), self.start).hash(hasher);
    }
}

impl Contents {
    fn with_texts(&self, texts: Arc<[Text]>) -> Self {
        Self { texts, ..*self }
    }

    /// The stream starts at `told`, which must be `start` unless retention allows more to go.
    fn starting_at(&self, start: u64, told: u64) -> (bool, Self) {
        let rest = self.texts.get(told as usize..).unwrap_or_default();
        let rest_bytes = rest.iter().map(|text| text.len() as u64 + 1).sum();
        // A history has no times, so an age limit allows anything.
        let by_size = self
            .retention
            .bytes()
            .is_some_and(|kept| kept <= rest_bytes);
        let expired = told > start && (by_size || self.retention.age().is_some());
        (
            told == start || expired,
            Self {
                start: told,
                ..self.clone()
            },
        )
    }
}

impl Model for Object {
    type State = Contents;
    type Op = (Action, Option<Reply>);
    type Metadata = ();

    fn init() -> Self::State {
        Contents::default()
    }

    fn step(state: &Self::State, (action, reply): &Self::Op) -> (bool, Self::State) {
        let (texts, end) = (&state.texts, state.texts.len() as u64);
        let is = |expected| reply.as_ref().is_none_or(|reply| *reply == expected);
        let only = |text: &Text| state.with_texts([text.clone()].into());
        match (action, reply) {
            (_, Some(Reply::DiskFull)) => (true, state.clone()),
            (Action::Append(records), _) if is(Reply::Offset(end)) => (
                true,
                state.with_texts(texts.iter().chain(records).cloned().collect()),
            ),
            (Action::Read { from, .. }, &Some(Reply::TrimmedTo(told))) if *from < told => {
                state.starting_at(state.start, told)
            }
            (Action::Read { from, .. }, Some(Reply::Records(records, told_end))) => {
                let rest = texts.get(*from as usize..).unwrap_or_default();
                // An answer may stop early, but not before its first record.
                let fits = rest.starts_with(records) && records.is_empty() == rest.is_empty();
                (
                    fits && *told_end == end && *from >= state.start,
                    state.clone(),
                )
            }
            (&Action::Trim(before), _) if before > end => {
                (is(Reply::BeyondEnd(end)), state.clone())
            }
            (&Action::Trim(before), None) => {
                state.starting_at(state.start.max(before), state.start.max(before))
            }
            (&Action::Trim(before), &Some(Reply::TrimmedTo(told))) => {
                state.starting_at(state.start.max(before), told)
            }
            (Action::Append(_) | Action::Read { .. } | Action::Trim(_), _) => {
                (false, state.clone())
            }
            (&Action::Retain(retention), _) => (
                is(Reply::Stored),
                Contents {
                    retention,
                    ..state.clone()
                },
            ),
            (Action::Put(value), _) => (is(Reply::Stored), only(value)),
            (Action::Get, _) => (is(Reply::Value(texts.first().cloned())), state.clone()),
            (Action::Delete, _) => (is(Reply::Changed(end > 0)), Contents::default()),
            (Action::Swap(old, new), _) if old.as_ref() == texts.first() => {
                (is(Reply::Changed(true)), only(new))
            }
            (Action::Swap(..), _) => (is(Reply::Changed(false)), state.clone()),
        }
    }
}
