//! Putting the shards' pieces together, as replies in the order of the commands.

use rota_wire::resp;

use super::{Awaited, Part, Round};
use crate::redis::replies::Pieces;
use crate::redis::table::Spread;
use crate::redis::words::Error;
use crate::redis::{Replies, Watch};

const DISK_FULL: &[u8] = b"-MISCONF too few nodes have disk space; the command was not applied. \
    Reads, XTRIM and DEL still work\r\n";
const NO_ROOM: &[u8] =
    b"-ERR the replies to these commands are over the limit of 64 MiB; ask for less at once\r\n";

impl Round {
    /// The replies to all its commands. A shard that has failed gives the text of an error.
    pub fn assemble(self, results: Vec<std::result::Result<Replies, String>>) -> Replies {
        let mut out = Replies::new(self.local.version, 0);
        let mut local = Pieces::new(self.local);
        let mut watches: Vec<Watch> = Vec::new();
        let source = |result: std::result::Result<Replies, String>| match result {
            Ok(mut replies) => {
                watches.append(&mut replies.watches);
                Source::Pieces(Pieces::new(replies))
            }
            Err(text) => {
                let mut line = Replies::default();
                line.error(&Error::from(text));
                Source::Failed(line.into_parts().0)
            }
        };
        let mut sources = Vec::from_iter(results.into_iter().map(source));
        for reply in self.awaited {
            match reply {
                Awaited::Local => move_local(&mut local, &mut out),
                Awaited::Remote(part, count) => match sources[part].take_error() {
                    Some(error) => (0..count).for_each(|_| out.raw(&error)),
                    None => (0..count).for_each(|_| sources[part].move_to(&mut out, 0)),
                },
                Awaited::Merged(spread, parts) => merge(spread, &parts, &mut sources, &mut out),
                Awaited::Streams { parts, delivers } => {
                    merge_streams(&parts, delivers, &mut sources, &mut out)
                }
                Awaited::Transaction(part, commands) => {
                    let mut remote = part.map(|part| &mut sources[part]);
                    if let Some(error) = remote.as_mut().and_then(|remote| remote.take_error()) {
                        commands
                            .iter()
                            .filter(|is_local| **is_local)
                            .for_each(|_| local.skip());
                        out.raw(&error);
                        continue;
                    }
                    remote.iter_mut().for_each(|remote| remote.skip());
                    out.array(commands.len());
                    for is_local in commands {
                        match &mut remote {
                            Some(remote) if !is_local => remote.move_to(&mut out, 0),
                            _ => move_local(&mut local, &mut out),
                        }
                    }
                }
            }
        }
        out.add_weight(local.weight() + sources.iter().map(Source::weight).sum::<usize>());
        out.watches = watches;
        out
    }
}

/// Replies that had no room have no pieces.
fn move_local(local: &mut Pieces, out: &mut Replies) {
    if local.peek().is_empty() {
        out.raw(NO_ROOM);
    }
    local.move_to(out, 0);
}

/// One shard's answer to its request.
enum Source {
    Pieces(Pieces),
    /// The error that stands for every piece.
    Failed(Vec<u8>),
}

impl Source {
    fn weight(&self) -> usize {
        match self {
            Self::Pieces(pieces) => pieces.weight(),
            Self::Failed(_) => 0,
        }
    }

    fn peek(&self) -> &[u8] {
        match self {
            Self::Pieces(pieces) => Some(pieces.peek())
                .filter(|piece| !piece.is_empty())
                .unwrap_or(DISK_FULL),
            Self::Failed(error) => error,
        }
    }

    fn skip(&mut self) {
        if let Self::Pieces(pieces) = self {
            pieces.skip();
        }
    }

    /// The next piece, if it is an error.
    fn take_error(&mut self) -> Option<Vec<u8>> {
        let error = Some(self.peek()).filter(|piece| piece[0] == b'-')?.to_vec();
        self.skip();
        Some(error)
    }

    fn move_to(&mut self, out: &mut Replies, skipped: usize) {
        match self {
            Self::Pieces(pieces) => pieces.move_to(out, skipped),
            Self::Failed(error) => out.raw(error),
        }
    }

    /// The number on the next piece's first line, or none for a null, and the length of that line.
    fn header(&self) -> (Option<i64>, usize) {
        let piece = self.peek();
        let end = piece.iter().position(|byte| *byte == b'\r').unwrap_or(1);
        (
            resp::integer(&piece[1..end]).filter(|number| *number >= 0),
            end + 2,
        )
    }
}

fn merge(spread: Spread, parts: &[Part], sources: &mut [Source], out: &mut Replies) {
    if let Some(&failed) = parts.iter().find(|&&part| sources[part].peek()[0] == b'-') {
        out.raw(sources[failed].peek());
        return parts.iter().for_each(|&part| sources[part].skip());
    }
    let sum = || {
        parts
            .iter()
            .filter_map(|&part| sources[part].header().0)
            .sum::<i64>()
    };
    match spread {
        Spread::Sum => out.integer(sum()),
        Spread::Join => out.array(sum() as usize),
        Spread::Values => out.array(parts.len()),
        Spread::Same | Spread::Scan | Spread::Refuse => {}
    }
    for (place, &part) in parts.iter().enumerate() {
        let source = &mut sources[part];
        match spread {
            Spread::Join => source.move_to(out, source.header().1),
            Spread::Values => source.move_to(out, 0),
            Spread::Same | Spread::Scan if place == 0 => source.move_to(out, 0),
            _ => source.skip(),
        }
    }
}

/// One shard's error is the reply, unless another has delivered records that would then be lost sight of.
fn merge_streams(parts: &[Part], delivers: bool, sources: &mut [Source], out: &mut Replies) {
    let (mut bodies, mut count, mut error) = (Replies::default(), 0, None);
    for &part in parts {
        let source = &mut sources[part];
        if let Some(found) = source.take_error() {
            error.get_or_insert(found);
            continue;
        }
        let (streams, header_bytes) = source.header();
        count += streams.unwrap_or(0) as usize;
        source.move_to(&mut bodies, header_bytes);
    }
    match error {
        Some(error) if count == 0 || !delivers => out.raw(&error),
        _ if count == 0 => out.null_array(),
        _ => {
            out.pairs(count);
            bodies.end_piece();
            Pieces::new(bodies).move_to(out, 0);
        }
    }
}
