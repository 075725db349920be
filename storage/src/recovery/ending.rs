//! Decides why no whole group follows the last one that was replayed.
//!
//! A power cut can tear only groups that were not yet durable. So the question is whether anything
//! says that the log was durable beyond that point.

use super::reader::Reader;
use crate::StorageError;
use crate::layout::{BLOCK_BYTES, Manifest, Position, Trace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// Nothing more was written.
    Clean,
    /// More was written, but nothing says that it became durable.
    Torn,
    /// The group at `at` was durable, says the witness.
    Damaged { at: Position, witness: &'static str },
}

/// What lies on the disk after the last whole group.
#[derive(Default)]
struct Remains {
    /// A group that was written when the log was durable beyond the last whole one.
    vouching_group: bool,
    /// A broken header, one that no earlier recovery has dropped, or a file that is cut short.
    unfinished_group: bool,
    /// The last whole group was not its segment's last.
    segment_goes_on: bool,
}

/// `end` is the end of the last whole group, and `generation` is that group's.
pub(super) fn judge(
    reader: &mut Reader,
    manifest: &Manifest,
    end: Position,
    generation: u64,
) -> Result<Ending, StorageError> {
    let manifest_vouches = manifest.durable > end;
    let remains = if manifest.sealed && !manifest_vouches {
        Remains::default()
    } else {
        survey(reader, manifest, end, generation)?
    };
    let next_segment = !remains.segment_goes_on
        && end.segment < manifest.last_segment
        && (remains.vouching_group || manifest.durable.segment > end.segment);
    let at = if next_segment {
        Position::start_of(end.segment + 1)
    } else {
        end
    };
    let damaged = |witness| Ending::Damaged { at, witness };

    let Remains {
        vouching_group,
        unfinished_group,
        ..
    } = remains;
    #[rustfmt::skip]
    let ending = match (manifest.sealed, manifest_vouches, vouching_group, unfinished_group) {
        (true,  true,  _,     _    ) => damaged("the seal of a clean shutdown"),
        (true,  false, _,     _    ) => Ending::Clean,
        (false, true,  _,     _    ) => damaged("the promises file"),
        (false, false, true,  _    ) => damaged("a later group"),
        (false, false, false, true ) => Ending::Torn,
        (false, false, false, false) => Ending::Clean,
    };
    Ok(ending)
}

/// Looks at the start of every later block: damage may have wiped out any number of them.
fn survey(
    reader: &mut Reader,
    manifest: &Manifest,
    end: Position,
    generation: u64,
) -> Result<Remains, StorageError> {
    let mut remains = Remains::default();
    for segment in end.segment..=manifest.last_segment {
        let mut at = end.max(Position::start_of(segment));
        while let Some(trace) = reader.trace(at)? {
            match trace {
                Trace::Header(header) if header.generation >= generation => {
                    remains.vouching_group |= header.durable > end;
                    remains.unfinished_group |= header.generation == manifest.generation;
                    remains.segment_goes_on |= segment == end.segment
                        || (header.follows.segment == end.segment && header.follows > end);
                }
                Trace::Broken => {
                    remains.unfinished_group = true;
                    remains.segment_goes_on |= segment == end.segment;
                }
                Trace::Header(_) | Trace::Nothing => {}
            }
            at = at.plus(BLOCK_BYTES);
        }
        remains.unfinished_group |= at.offset < reader.directory.config.segment_end();
        if segment > end.segment && (remains.vouching_group || manifest.durable > end) {
            break;
        }
    }
    Ok(remains)
}
