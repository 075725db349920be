//! A read command that needs the archive.

use std::ops::Range;
use std::task::{Poll, ready};

use rota_wire::Offset;
use rota_wire::protocol::{Found, StreamId};

use super::answer::AnswerBuilder;
use super::archive::{Haul, Seek, Walk};
use super::parts::Parts;

/// The state has said which records there are. They never change, so it does not matter how long
/// fetching them takes.
#[derive(Debug)]
pub(super) enum Errand {
    Records {
        offsets: Range<Offset>,
        end: Offset,
        walk: Walk,
        haul: Haul,
    },
    Seek(Seek),
}

impl Errand {
    pub fn records(
        parts: &Parts<'_>,
        stream: StreamId,
        offsets: Range<Offset>,
        end: Offset,
    ) -> Self {
        Self::Records {
            walk: Walk::new(stream, offsets.start),
            haul: Haul::new(parts, parts.tuning.chunk_bytes),
            offsets,
            end,
        }
    }

    /// The answer, and how much was read for it. There is none if the first record is being repaired,
    /// or was trimmed meanwhile: the command must then be put to the state again.
    pub fn poll(&mut self, parts: &mut Parts<'_>) -> Poll<Option<(AnswerBuilder, usize)>> {
        let mut answer = AnswerBuilder::default();
        Poll::Ready(match self {
            Self::Records {
                offsets,
                end,
                walk,
                haul,
            } => {
                let appends = ready!(haul.read(parts, walk, offsets.end));
                answer.push_records(offsets.clone(), *end, &appends);
                let bytes = appends
                    .iter()
                    .map(|each| each.appended.retention_bytes() as usize)
                    .sum();
                (!appends.is_empty()).then_some((answer, bytes))
            }
            Self::Seek(seek) => ready!(seek.poll(parts)).map(|sought| {
                answer.push(Found::Offset(sought.offset));
                (answer, 0)
            }),
        })
    }
}
