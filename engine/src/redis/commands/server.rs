//! The commands about a connection itself.

use rota_wire::limits::TOKEN_BYTES;
use rota_wire::protocol::Token;
use rota_wire::resp;

use crate::redis::words::{self, Result, SYNTAX, Words, ensure, error, is, text, wrong_arity};
use crate::redis::{Profile, Replies, Site, Version};

/// The release of Redis whose replies these are. Clients choose their commands by it.
pub(super) const REDIS_VERSION: &str = "7.0.15";

/// What such a command has to work with.
pub struct Local<'a> {
    pub profile: &'a mut Profile,
    pub site: &'a dyn Site,
    pub out: &'a mut Replies,
}

pub fn hello(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    let version = match words.get(1).map(|word| resp::integer(word)) {
        None => cx.profile.version,
        Some(Some(2)) => Version::Resp2,
        Some(Some(3)) => Version::Resp3,
        Some(Some(_)) => return Err(error("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(error(
                "ERR Protocol version is not an integer or out of range",
            ));
        }
    };
    let (mut rest, mut name) = (words.get(2..).unwrap_or_default(), None);
    loop {
        rest = match rest {
            [] => break,
            [option, user, token, rest @ ..] if is(option, "auth") => {
                log_in(cx, user, token).map(|()| rest)?
            }
            [option, given, rest @ ..] if is(option, "setname") => {
                name = Some(label(given, "Client names")?);
                rest
            }
            [option, ..] => {
                return Err(format!("ERR Syntax error in HELLO option '{}'", text(option)).into());
            }
        };
    }
    ensure(
        cx.profile.right.is_some(),
        error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ),
    )?;
    cx.profile.name = name.unwrap_or_else(|| cx.profile.name.clone());
    (cx.profile.version, cx.out.version) = (version, version);
    cx.site.update(cx.profile);
    cx.out.map(7);
    cx.out.field("server").string("rota");
    cx.out.field("version").string(REDIS_VERSION);
    cx.out.field("proto").count(version as u8);
    cx.out.field("id").count(cx.profile.id);
    cx.out.field("mode").string("standalone");
    cx.out.field("role").string("master");
    cx.out.field("modules").array(0);
    Ok(())
}

/// There is one user, whose password is any of the node's tokens. With none, as in a Redis with no password, any will do.
fn log_in(cx: &mut Local<'_>, user: &[u8], token: &[u8]) -> Result {
    let token = Token(token[..token.len().min(TOKEN_BYTES.end() + 1)].to_vec());
    let right = cx
        .site
        .right_of(Some(&token))
        .filter(|_| user == b"default");
    cx.profile.right = Some(right.ok_or(error(
        "WRONGPASS invalid username-password pair or user is disabled.",
    ))?);
    cx.profile.token = Some(token);
    Ok(())
}

pub fn authenticate(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    match words {
        [_, user, token] => log_in(cx, user, token).map(|()| cx.out.ok()),
        [_, token] if cx.site.right_of(None).is_none() => {
            log_in(cx, b"default", token).map(|()| cx.out.ok())
        }
        [_, _] => Err(error(
            "ERR AUTH <password> called without any password configured for the default user. Are \
             you sure your configuration is correct?",
        )),
        _ => Err(SYNTAX),
    }
}

pub fn ping(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    match words {
        [_] => cx.out.status("PONG"),
        [_, message] => cx.out.string(message),
        _ => return Err(wrong_arity("ping")),
    }
    Ok(())
}

pub fn select(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    ensure(
        words::integer(words[1])? == 0,
        error("ERR DB index is out of range"),
    )
    .map(|()| cx.out.ok())
}

pub fn time(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    let unix_us = cx.site.figures().unix_us;
    cx.out.array(2);
    cx.out.string((unix_us / 1_000_000).to_string());
    cx.out.string((unix_us % 1_000_000).to_string());
    Ok(())
}

pub fn id(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    cx.out.count(cx.profile.id);
    Ok(())
}

pub fn get_name(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    match cx.profile.name.as_str() {
        "" => cx.out.null(),
        name => cx.out.string(name),
    }
    Ok(())
}

pub fn set_name(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    cx.profile.name = label(words[2], "Client names")?;
    cx.site.update(cx.profile);
    cx.out.ok();
    Ok(())
}

pub fn set_info(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    match words[2] {
        what if is(what, "lib-name") => cx.profile.library = label(words[3], "lib-name")?,
        what if is(what, "lib-ver") => cx.profile.library_version = label(words[3], "lib-ver")?,
        what => return Err(format!("ERR Unrecognized option '{}'", text(what)).into()),
    }
    cx.site.update(cx.profile);
    cx.out.ok();
    Ok(())
}

/// A word that can stand in a line of `CLIENT LIST`.
fn label(word: &[u8], what: &str) -> Result<String> {
    if !words::name(word)?.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into(),
        );
    }
    Ok(String::from_utf8_lossy(word).into())
}

pub fn describe(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    cx.out.text(&cx.profile.to_string());
    Ok(())
}

pub fn list(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    cx.out.text(&String::from_iter(
        cx.site.clients().iter().map(Profile::to_string),
    ));
    Ok(())
}
