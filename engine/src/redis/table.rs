//! Every command. To add one, add its line here and write its handler.

use std::ops::Range;
use std::sync::LazyLock;

use foldhash::HashMap;
use rota_wire::protocol::Right;

use super::commands::server::{self, Local};
use super::commands::{
    claims, counters, entries, expiry, groups, introspection, keys, reads, stream_info,
};
use super::dispatch::{Reading, Writing};
use super::words::{self, Error, Result, Words, text, wrong_arity};

use self::Handler::{Connection, Control, Read, Subcommands, Write};
use self::Keys::{Every, Nothing, One, Rest, Streams};

#[derive(Clone, Copy)]
pub(super) enum Handler {
    /// It changes nothing, so it needs no log, and only one node runs it.
    Read(fn(&mut Reading<'_>, Words<'_>) -> Result),
    /// Every replica runs it, so it may depend on nothing but its words and the state.
    Write(fn(&mut Writing<'_, '_>, Words<'_>) -> Result),
    /// It concerns no shard.
    Connection(fn(&mut Local<'_>, Words<'_>) -> Result),
    /// It steers the conversation, also within a transaction.
    Control(Steer),
    /// Its second word says which line it is.
    Subcommands,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Steer {
    Multi,
    Exec,
    Discard,
    Quit,
}

/// Which words are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keys {
    Nothing,
    /// The word at this place.
    One(usize),
    /// From the second word on, with this step.
    Rest(usize, Spread),
    /// The first half of the words after `STREAMS`.
    Streams,
    /// It names none, and concerns them all.
    Every(Spread),
}

/// What is done when a command concerns several shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Spread {
    /// It must be atomic, so it is refused.
    Refuse,
    /// Each shard gets its share, and their numbers are added.
    Sum,
    /// Their values are put back in the order of the keys.
    Values,
    /// Their arrays are joined.
    Join,
    /// All give the same reply.
    Same,
    /// They are gone through one after another.
    Scan,
}

/// It may add data, so it is refused when memory or the disks are full.
const GROWS: u8 = 1;
/// It must see the effects of the connection's earlier commands on this node, or changes their replies' form.
const ALONE: u8 = 2;
/// Only a node makes it, out of a client's commands.
const INTERNAL: u8 = 4;

/// It needs no token.
const OPEN: u8 = 8;

/// It needs an administrator's.
const ADMIN: u8 = 16;

pub(super) struct Spec {
    pub name: &'static str,
    /// How many words it has; if negative, the least.
    pub arity: i64,
    pub keys: Keys,
    flags: u8,
    pub handler: Handler,
    /// Its arguments, for a person.
    pub syntax: &'static str,
}

const fn line(
    name: &'static str,
    arity: i64,
    keys: Keys,
    flags: u8,
    handler: Handler,
    syntax: &'static str,
) -> Spec {
    Spec {
        name,
        arity,
        keys,
        flags,
        handler,
        syntax,
    }
}

pub(super) const TRANSACTION: &[u8] = b"#exec";
pub(super) const ADD_MANY: &[u8] = b"#xadd";
pub(super) const GET_EACH: &[u8] = b"#mget";
pub(super) const SCAN_SHARD: &[u8] = b"#scan";
pub(super) const CHECK_GROUPS: &[u8] = b"#xreadgroup";

#[rustfmt::skip]
pub(super) static COMMANDS: &[Spec] = &[
    line("xadd", -5, One(1), GROWS, Write(entries::add),
        "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field \
         value ...]"),
    line("xlen", 2, One(1), 0, Read(entries::length), "key"),
    line("xrange", -4, One(1), 0, Read(entries::range::<false>), "key start end [COUNT count]"),
    line("xrevrange", -4, One(1), 0, Read(entries::range::<true>), "key end start [COUNT count]"),
    line("xread", -4, Streams, 0, Read(reads::read),
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]"),
    line("xtrim", -4, One(1), 0, Write(entries::trim),
        "key MAXLEN|MINID [=|~] threshold [LIMIT count]"),
    line("xdel", -3, One(1), 0, Write(entries::delete), "key id [id ...]"),
    line("xsetid", -3, One(1), 0, Write(entries::set_id),
        "key last-id [ENTRIESADDED count] [MAXDELETEDID id]"),
    line("xinfo", -2, Nothing, 0, Subcommands, ""),
    line("xinfo|stream", -3, One(2), 0, Read(stream_info::stream), "key [FULL [COUNT count]]"),
    line("xinfo|groups", 3, One(2), 0, Read(stream_info::groups), "key"),
    line("xinfo|consumers", 4, One(2), 0, Read(stream_info::consumers), "key group"),
    line("xinfo|help", 2, Nothing, 0, Connection(introspection::help), ""),

    line("xgroup", -2, Nothing, 0, Subcommands, ""),
    line("xgroup|create", -5, One(2), GROWS, Write(groups::create),
        "key group id|$ [MKSTREAM] [ENTRIESREAD count]"),
    line("xgroup|setid", -5, One(2), 0, Write(groups::set_id),
        "key group id|$ [ENTRIESREAD count]"),
    line("xgroup|destroy", 4, One(2), 0, Write(groups::destroy), "key group"),
    line("xgroup|createconsumer", 5, One(2), GROWS, Write(groups::create_consumer),
        "key group consumer"),
    line("xgroup|delconsumer", 5, One(2), 0, Write(groups::delete_consumer), "key group consumer"),
    line("xgroup|help", 2, Nothing, 0, Connection(introspection::help), ""),
    line("xreadgroup", -7, Streams, 0, Write(reads::read_group),
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id \
         [id ...]"),
    line("xack", -4, One(1), 0, Write(groups::acknowledge), "key group id [id ...]"),
    line("xpending", -3, One(1), 0, Read(groups::pending),
        "key group [[IDLE milliseconds] start end count [consumer]]"),
    line("xclaim", -6, One(1), 0, Write(claims::claim),
        "key group consumer min-idle id [id ...] [IDLE ms] [TIME ms] [RETRYCOUNT count] [FORCE] \
         [JUSTID] [LASTID id]"),
    line("xautoclaim", -6, One(1), 0, Write(claims::claim_idle),
        "key group consumer min-idle start [COUNT count] [JUSTID]"),

    line("get", 2, One(1), 0, Read(keys::get), "key"),
    line("set", -3, One(1), GROWS, Write(keys::set),
        "key value [NX|XX] [GET] [EX s|PX ms|EXAT s|PXAT ms|KEEPTTL]"),
    line("setnx", 3, One(1), GROWS, Write(keys::set_all_if_new), "key value"),
    line("setex", 4, One(1), GROWS, Write(keys::set_expiring::<1000>), "key seconds value"),
    line("psetex", 4, One(1), GROWS, Write(keys::set_expiring::<1>), "key milliseconds value"),
    line("getset", 3, One(1), GROWS, Write(keys::get_set), "key value"),
    line("getdel", 2, One(1), 0, Write(keys::get_delete), "key"),
    line("strlen", 2, One(1), 0, Read(keys::length), "key"),
    line("mget", -2, Rest(1, Spread::Values), 0, Read(keys::get_all), "key [key ...]"),
    line("mset", -3, Rest(2, Spread::Refuse), GROWS, Write(keys::set_all),
        "key value [key value ...]"),
    line("msetnx", -3, Rest(2, Spread::Refuse), GROWS, Write(keys::set_all_if_new),
        "key value [key value ...]"),
    line("incr", 2, One(1), GROWS, Write(counters::add::<1>), "key"),
    line("decr", 2, One(1), GROWS, Write(counters::add::<-1>), "key"),
    line("incrby", 3, One(1), GROWS, Write(counters::add::<1>), "key increment"),
    line("decrby", 3, One(1), GROWS, Write(counters::add::<-1>), "key decrement"),
    line("incrbyfloat", 3, One(1), GROWS, Write(counters::add_float), "key increment"),
    line("del", -2, Rest(1, Spread::Sum), 0, Write(keys::delete), "key [key ...]"),
    line("unlink", -2, Rest(1, Spread::Sum), 0, Write(keys::delete), "key [key ...]"),
    line("exists", -2, Rest(1, Spread::Sum), 0, Read(keys::exists), "key [key ...]"),
    line("type", 2, One(1), 0, Read(keys::kind), "key"),
    line("expire", -3, One(1), 0, Write(expiry::expire::<1000, true>), "key seconds [NX|XX|GT|LT]"),
    line("pexpire", -3, One(1), 0, Write(expiry::expire::<1, true>),
        "key milliseconds [NX|XX|GT|LT]"),
    line("expireat", -3, One(1), 0, Write(expiry::expire::<1000, false>),
        "key unix-seconds [NX|XX|GT|LT]"),
    line("pexpireat", -3, One(1), 0, Write(expiry::expire::<1, false>),
        "key unix-milliseconds [NX|XX|GT|LT]"),
    line("persist", 2, One(1), 0, Write(expiry::persist), "key"),
    line("ttl", 2, One(1), 0, Read(expiry::time::<1000, true>), "key"),
    line("pttl", 2, One(1), 0, Read(expiry::time::<1, true>), "key"),
    line("expiretime", 2, One(1), 0, Read(expiry::time::<1000, false>), "key"),
    line("pexpiretime", 2, One(1), 0, Read(expiry::time::<1, false>), "key"),
    line("scan", -2, Every(Spread::Scan), 0, Read(keys::scan::<true>),
        "cursor [MATCH pattern] [COUNT count] [TYPE type]"),
    line("keys", 2, Every(Spread::Join), 0, Read(keys::list), "pattern"),
    line("dbsize", 1, Every(Spread::Sum), 0, Read(keys::size), ""),
    line("flushdb", -1, Every(Spread::Same), ADMIN, Write(keys::flush), "[ASYNC|SYNC]"),
    line("flushall", -1, Every(Spread::Same), ADMIN, Write(keys::flush), "[ASYNC|SYNC]"),

    line("multi", 1, Nothing, 0, Control(Steer::Multi), ""),
    line("exec", 1, Nothing, ALONE, Control(Steer::Exec), ""),
    line("discard", 1, Nothing, 0, Control(Steer::Discard), ""),
    line("quit", -1, Nothing, OPEN, Control(Steer::Quit), ""),
    line("hello", -1, Nothing, ALONE | OPEN, Connection(server::hello),
        "[protover [AUTH username password] [SETNAME name]]"),
    line("auth", -2, Nothing, OPEN, Connection(server::authenticate), "[username] password"),
    line("ping", -1, Nothing, 0, Connection(server::ping), "[message]"),
    line("echo", 2, Nothing, 0, Connection(server::ping), "message"),
    line("select", 2, Nothing, 0, Connection(server::select), "0"),
    line("time", 1, Nothing, 0, Connection(server::time), ""),
    line("client", -2, Nothing, 0, Subcommands, ""),
    line("client|id", 2, Nothing, 0, Connection(server::id), ""),
    line("client|getname", 2, Nothing, 0, Connection(server::get_name), ""),
    line("client|setname", 3, Nothing, 0, Connection(server::set_name), "name"),
    line("client|setinfo", 4, Nothing, 0, Connection(server::set_info),
        "LIB-NAME name|LIB-VER version"),
    line("client|info", 2, Nothing, 0, Connection(server::describe), ""),
    line("client|list", 2, Nothing, ALONE, Connection(server::list), ""),
    line("client|help", 2, Nothing, 0, Connection(introspection::help), ""),
    line("info", -1, Nothing, ALONE, Connection(introspection::info), "[section ...]"),
    line("command", -1, Nothing, ALONE, Subcommands, ""),
    line("command|", 1, Nothing, ALONE, Connection(introspection::commands), ""),
    line("command|info", -2, Nothing, ALONE, Connection(introspection::commands), "[name ...]"),
    line("command|docs", -2, Nothing, ALONE, Connection(introspection::docs), "[name ...]"),
    line("command|count", 2, Nothing, 0, Connection(introspection::count), ""),
    line("command|list", 2, Nothing, 0, Connection(introspection::list), ""),
    line("command|help", 2, Nothing, 0, Connection(introspection::help), ""),
    line("config", -2, Nothing, 0, Subcommands, ""),
    line("config|get", -3, Nothing, 0, Connection(introspection::config),
        "parameter [parameter ...]"),
    line("config|help", 2, Nothing, 0, Connection(introspection::help), ""),

    line("#exec", -1, Nothing, INTERNAL, Write(|cx, words| cx.transaction(words)), ""),
    line("#xadd", -4, One(1), INTERNAL | GROWS, Write(entries::add_many), ""),
    line("#mget", -2, Rest(1, Spread::Values), INTERNAL, Read(keys::get_each), ""),
    line("#scan", -2, Nothing, INTERNAL, Read(keys::scan::<false>), ""),
    line("#xreadgroup", -7, Streams, INTERNAL, Read(reads::check_groups), ""),
];

static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> = LazyLock::new(|| {
    COMMANDS
        .iter()
        .map(|spec| (spec.name.as_bytes(), spec))
        .collect()
});

impl Spec {
    pub fn grows(&self) -> bool {
        self.flags & GROWS != 0
    }

    pub fn runs_alone(&self) -> bool {
        self.flags & ALONE != 0
    }

    pub fn writes(&self) -> bool {
        matches!(self.handler, Write(_))
    }

    /// Refuses it to a client whose token allows too little.
    pub fn permit(&self, right: Option<Right>) -> Result {
        let needed = match () {
            _ if self.flags & ADMIN != 0 => Right::Admin,
            _ if self.writes() => Right::Write,
            _ => Right::Read,
        };
        match right {
            None if self.flags & OPEN == 0 => Err(words::error("NOAUTH Authentication required.")),
            Some(right) if right < needed => Err(format!(
                "NOPERM this user has no permissions to run the '{}' command",
                self.name
            )
            .into()),
            _ => Ok(()),
        }
    }

    /// Whether a client can name it.
    pub fn is_public(&self) -> bool {
        self.flags & INTERNAL == 0 && !self.name.ends_with('|')
    }

    /// The keys among `words`, whose number fits its arity.
    pub fn keys<'a>(&self, words: Words<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let (places, step): (Range<usize>, _) = match self.keys {
            Nothing | Every(_) => (0..0, 1),
            One(place) => (place..place + 1, 1),
            Rest(step, _) => (1..words.len(), step),
            Streams => (
                reads::Options::parse(words).map_or(0..0, |options| options.key_places()),
                1,
            ),
        };
        words[places].iter().step_by(step).copied()
    }
}

/// The names of the commands and subcommands that clients can use, such as `xgroup|create`.
pub fn command_names() -> impl Iterator<Item = &'static str> {
    COMMANDS
        .iter()
        .filter(|spec| spec.is_public())
        .map(|spec| spec.name)
}

/// The line with this name, in any case.
pub(super) fn named(parts: &[&[u8]]) -> Option<&'static Spec> {
    let (mut name, mut length) = ([0; 32], 0);
    for part in parts {
        name.get_mut(length..length + part.len())?
            .copy_from_slice(part);
        length += part.len();
    }
    name.make_ascii_lowercase();
    BY_NAME.get(&name[..length]).copied()
}

/// The line for a client's command, if the number of its words and the length of its keys fit.
pub(super) fn find(words: Words<'_>) -> Result<&'static Spec> {
    look_up(words, 0)
}

/// The same for a node's.
pub(super) fn find_any(words: Words<'_>) -> Result<&'static Spec> {
    look_up(words, INTERNAL)
}

fn look_up(words: Words<'_>, allowed: u8) -> Result<&'static Spec> {
    let name = words.first().copied().unwrap_or_default();
    let found = named(&[name])
        .filter(|spec| spec.flags & INTERNAL & !allowed == 0 && !name.contains(&b'|'));
    let mut spec = found.ok_or_else(|| unknown(name, words))?;
    if let Subcommands = spec.handler {
        let subcommand = named(&[name, b"|", words.get(1).copied().unwrap_or_default()]);
        spec = subcommand.ok_or_else(|| match words.get(1) {
            None => wrong_arity(spec.name),
            Some(word) => format!(
                "ERR unknown subcommand '{}'. Try {} HELP.",
                text(word),
                spec.name.to_uppercase()
            )
            .into(),
        })?;
    }
    let count = words.len() as i64;
    if count < spec.arity.abs() || (spec.arity > 0 && count != spec.arity) {
        return Err(wrong_arity(spec.name));
    }
    spec.keys(words)
        .try_for_each(|key| words::name(key).map(drop))?;
    Ok(spec)
}

#[cold]
fn unknown(name: &[u8], words: Words<'_>) -> Error {
    let mut arguments = String::new();
    for word in words.iter().skip(1) {
        let Some(room @ 1..) = 128_usize.checked_sub(arguments.len()) else {
            break;
        };
        arguments += &format!("'{}' ", text(&word[..word.len().min(room)]));
    }
    format!(
        "ERR unknown command '{}', with args beginning with: {arguments}",
        text(name)
    )
    .into()
}
