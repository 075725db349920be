//! The options by which `XADD` and `XTRIM` shorten a stream.

use rota_wire::Offset;

use crate::redis::words::{self, Error, Result, Words, ensure, error, is};
use crate::state::{EntryId, Object, Store, Stream};

/// With `~`, Redis drops only whole nodes of its tree, which hold this many small entries.
const BLOCK_RECORDS: u64 = 100;
const LIMIT_DEFAULT: u64 = 100 * BLOCK_RECORDS;

const BOTH_THRESHOLDS: Error =
    error("ERR syntax error, MAXLEN and MINID options at the same time are not compatible");

#[derive(Clone, Copy)]
enum Threshold {
    Length(u64),
    Id(EntryId),
}

#[derive(Default)]
pub(super) struct Trimming {
    threshold: Option<Threshold>,
    rough: bool,
    limit: Option<u64>,
}

impl Trimming {
    /// Takes one option from the start of `rest`, and says whether there was one.
    pub fn take(&mut self, rest: &mut Words<'_>) -> Result<bool> {
        *rest = match *rest {
            [option, limit, later @ ..] if is(option, "limit") => {
                let limit = u64::try_from(words::integer(limit)?);
                self.limit = Some(limit.or(Err(error("ERR The LIMIT argument must be >= 0.")))?);
                later
            }
            [option, first, later @ ..] if is(option, "maxlen") || is(option, "minid") => {
                ensure(self.threshold.is_none(), BOTH_THRESHOLDS)?;
                let (value, later) = match (*first, later) {
                    (b"~" | b"=", [value, later @ ..]) => (value, later),
                    _ => (first, later),
                };
                self.rough = *first == b"~";
                self.threshold = Some(match is(option, "minid") {
                    true => Threshold::Id(words::id(value)?),
                    false => Threshold::Length(
                        u64::try_from(words::integer(value)?)
                            .or(Err(error("ERR The MAXLEN argument must be >= 0.")))?,
                    ),
                });
                later
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// Checks the options together.
    pub fn check(&self, required: bool) -> Result {
        let problem = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if required => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.rough => "LIMIT cannot be used without the special ~ option",
            _ => return Ok(()),
        };
        Err(format!("ERR syntax error, {problem}").into())
    }

    /// Returns how many records have gone.
    pub fn apply(&self, store: &mut Store, place: usize) -> u64 {
        let Some(threshold) = self.threshold else {
            return 0;
        };
        let Object::Stream(stream) = &store.at(place).1.object else {
            return 0;
        };
        let before = self.first_kept(store, stream, threshold);
        let dropped = store.numbering.count(stream, stream.start..before);
        if dropped > 0 {
            store.trim(place, before);
        }
        dropped
    }

    fn first_kept(&self, store: &Store, stream: &Stream, threshold: Threshold) -> Offset {
        let after = |count| {
            store
                .numbering
                .first(stream, stream.start..stream.end, count)
                .end
        };
        let exact = match threshold {
            Threshold::Length(length) => after(stream.len().saturating_sub(length)),
            Threshold::Id(id) => store.numbering.offset_of(stream, id),
        };
        if !self.rough {
            return exact;
        }
        let most = match self.limit.unwrap_or(LIMIT_DEFAULT) {
            0 => exact,
            limit => exact.min(after(limit)),
        };
        let next = store.numbering.past_hole(stream, most);
        // Redis keeps a block whose last id has reached the threshold, even if that entry is deleted.
        let next = match threshold {
            Threshold::Length(_) => next,
            Threshold::Id(_) => next.min(exact),
        };
        match next {
            end if end == stream.end => end,
            Offset(offset) => Offset(offset - offset % BLOCK_RECORDS),
        }
    }
}
