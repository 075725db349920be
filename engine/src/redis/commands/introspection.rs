//! `INFO`, `CONFIG GET` and `COMMAND`. They report only what is true of Rota, and leave the rest out.

use rota_wire::limits::RECORD_BYTES_MAX;

use super::server::{Local, REDIS_VERSION};
use crate::redis::table::{self, COMMANDS, Handler, Keys, Spec};
use crate::redis::words::{Result, Words, is, text};
use crate::redis::{Replies, Site, glob};

fn memory_bytes_max(site: &dyn Site) -> u64 {
    (site.settings().memory_bytes_max).saturating_mul(site.settings().shards.into())
}

pub fn info(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    let (figures, settings) = (cx.site.figures(), cx.site.settings());
    let keyspace = format!(
        "db0:keys={},expires={},avg_ttl=0",
        figures.keys, figures.expires
    );
    let sections = [
        (
            "Server",
            vec![
                format!("redis_version:{REDIS_VERSION}"),
                format!("rota_version:{}", env!("CARGO_PKG_VERSION")),
                "redis_mode:standalone".into(),
                format!("process_id:{}", figures.process_id),
                format!("tcp_port:{}", figures.tcp_port),
                format!("server_time_usec:{}", figures.unix_us),
                format!("uptime_in_seconds:{}", figures.uptime_in_seconds),
            ],
        ),
        (
            "Clients",
            vec![
                format!("connected_clients:{}", figures.connected_clients),
                format!("maxclients:{}", figures.maxclients),
                format!("blocked_clients:{}", figures.blocked_clients),
            ],
        ),
        (
            "Memory",
            vec![
                format!("used_memory:{}", figures.used_memory),
                format!("maxmemory:{}", memory_bytes_max(cx.site)),
                "maxmemory_policy:noeviction".into(),
            ],
        ),
        // A node takes no connection until it has loaded its state.
        (
            "Persistence",
            vec!["loading:0".into(), "aof_enabled:1".into()],
        ),
        (
            "Replication",
            vec![
                "role:master".into(),
                format!("rota_node:{}", figures.node),
                format!("rota_nodes:{}", figures.nodes),
                format!("rota_shards:{}", settings.shards),
                format!("rota_protocol:{}", settings.protocol),
            ],
        ),
        ("Cluster", vec!["cluster_enabled:0".into()]),
        (
            "Keyspace",
            Vec::from_iter((figures.keys > 0).then_some(keyspace)),
        ),
    ];
    let asks_for = |name: &str| words[1..].iter().any(|word| is(word, name));
    let all = words.len() == 1 || ["all", "default", "everything"].into_iter().any(asks_for);
    let section = |(name, lines): (&str, Vec<String>)| {
        lines
            .iter()
            .fold(format!("# {name}\r\n"), |text, line| text + line + "\r\n")
    };
    let wanted = sections
        .into_iter()
        .filter(|(name, _)| all || asks_for(name));
    cx.out
        .text(&Vec::from_iter(wanted.map(section)).join("\r\n"));
    Ok(())
}

pub fn config(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    let figures = cx.site.figures();
    let all = [
        ("appendonly", "yes".into()),
        ("appendfsync", "always".into()),
        ("save", String::new()),
        ("databases", "1".into()),
        ("maxmemory", memory_bytes_max(cx.site).to_string()),
        ("maxmemory-policy", "noeviction".into()),
        ("maxclients", figures.maxclients.to_string()),
        ("proto-max-bulk-len", RECORD_BYTES_MAX.to_string()),
        ("port", figures.tcp_port.to_string()),
        ("timeout", "0".into()),
        ("cluster-enabled", "no".into()),
        ("notify-keyspace-events", String::new()),
    ];
    let patterns = Vec::from_iter(words[2..].iter().map(|word| text(word).to_lowercase()));
    let wanted = |name: &str| {
        patterns
            .iter()
            .any(|pattern| glob::matches(pattern.as_bytes(), name.as_bytes()))
    };
    let found = Vec::from_iter(all.into_iter().filter(|(name, _)| wanted(name)));
    cx.out.map(found.len());
    found
        .into_iter()
        .for_each(|(name, value)| cx.out.field(name).string(value));
    Ok(())
}

fn top_level() -> impl Iterator<Item = &'static Spec> {
    COMMANDS
        .iter()
        .filter(|spec| spec.is_public() && !spec.name.contains('|'))
}

fn subcommands(of: &Spec) -> Vec<&'static Spec> {
    let is_its = |spec: &&Spec| {
        spec.name
            .split_once('|')
            .is_some_and(|(parent, _)| parent == of.name)
    };
    COMMANDS
        .iter()
        .filter(|spec| spec.is_public())
        .filter(is_its)
        .collect()
}

/// The commands that a subcommand of `COMMAND` names, or else all.
fn asked(words: Words<'_>) -> Vec<Option<&'static Spec>> {
    match words.get(2..) {
        None | Some([]) => top_level().map(Some).collect(),
        Some(names) => names
            .iter()
            .map(|name| table::named(&[name]).filter(|spec| spec.is_public()))
            .collect(),
    }
}

pub fn commands(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    let specs = asked(words);
    cx.out.array(specs.len());
    for spec in specs {
        match spec {
            _ if cx.out.is_muted() => break,
            Some(spec) => describe(cx.out, spec),
            None => cx.out.null(),
        }
    }
    Ok(())
}

fn describe(out: &mut Replies, spec: &Spec) {
    let flags = [
        ("write", spec.writes()),
        ("readonly", matches!(spec.handler, Handler::Read(_))),
        ("denyoom", spec.grows()),
        ("blocking", spec.keys == Keys::Streams),
        ("movablekeys", spec.keys == Keys::Streams),
    ];
    out.array(10);
    out.string(spec.name);
    out.integer(spec.arity);
    out.set(flags.iter().filter(|(_, has)| *has).count());
    flags
        .iter()
        .filter(|(_, has)| *has)
        .for_each(|(flag, _)| out.status(flag));
    let (first, last, step) = match spec.keys {
        Keys::One(place) => (place, place as i64, 1),
        Keys::Rest(step, _) => (1, -1, step),
        Keys::Nothing | Keys::Streams | Keys::Every(_) => (0, 0, 0),
    };
    out.count(first);
    out.integer(last);
    out.count(step);
    // Categories of access, tips and key specifications.
    (0..3).for_each(|_| out.set(0));
    let subcommands = subcommands(spec);
    out.array(subcommands.len());
    subcommands.into_iter().for_each(|spec| describe(out, spec));
}

pub fn docs(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    document(cx.out, &Vec::from_iter(asked(words).into_iter().flatten()));
    Ok(())
}

fn document(out: &mut Replies, specs: &[&Spec]) {
    out.map(specs.len());
    for spec in specs {
        if out.is_muted() {
            return;
        }
        let subcommands = subcommands(spec);
        out.field(spec.name)
            .map(3 + usize::from(!spec.syntax.is_empty()) + usize::from(!subcommands.is_empty()));
        out.field("summary").string(match spec.handler {
            Handler::Write(_) => "A write, answered once a majority has it on disk",
            Handler::Read(_) => "A linearizable read",
            Handler::Connection(_) | Handler::Control(_) => "Answered by this node alone",
            Handler::Subcommands => "Has subcommands",
        });
        out.field("since").string("7.0.0");
        out.field("group").string(match spec.keys {
            _ if spec.name.starts_with('x') => "stream",
            Keys::Nothing => "connection",
            _ => "generic",
        });
        if !spec.syntax.is_empty() {
            out.field("arguments").array(1);
            out.map(2);
            out.field("name").string(spec.syntax);
            out.field("type").string("string");
        }
        if !subcommands.is_empty() {
            document(out.field("subcommands"), &subcommands);
        }
    }
}

pub fn count(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    cx.out.count(top_level().count());
    Ok(())
}

pub fn list(cx: &mut Local<'_>, _: Words<'_>) -> Result {
    cx.out.array(table::command_names().count());
    table::command_names().for_each(|name| cx.out.string(name));
    Ok(())
}

pub fn help(cx: &mut Local<'_>, words: Words<'_>) -> Result {
    let subcommands = table::named(&words[..1])
        .map(subcommands)
        .unwrap_or_default();
    cx.out.array(subcommands.len());
    for Spec { name, syntax, .. } in subcommands {
        cx.out
            .status(format!("{} {syntax}", name.replace('|', " ").to_uppercase()).trim_end());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rota_wire::{ClusterSettings, Member, NodeId};

    use super::*;
    use crate::redis::{Figures, Profile};

    /// A cluster that was made with one node, and has grown to three.
    struct Grown(ClusterSettings);

    impl Site for Grown {
        fn settings(&self) -> &ClusterSettings {
            &self.0
        }

        fn figures(&self) -> Figures {
            Figures {
                nodes: 3,
                ..Figures::default()
            }
        }

        fn clients(&self) -> Vec<Profile> {
            Vec::new()
        }

        fn update(&self, _: &Profile) {}
    }

    #[test]
    fn info_counts_the_nodes_of_today() {
        let founders = vec![Member::new(NodeId(1), "host:7501")];
        let mut cx = Local {
            profile: &mut Profile::default(),
            site: &Grown(ClusterSettings::new("blue", founders, 1).unwrap()),
            out: &mut Replies::default(),
        };
        info(&mut cx, &[b"info", b"replication"]).unwrap();
        let text = String::from_utf8_lossy(cx.out.bytes());
        assert!(text.contains("rota_nodes:3\r\n"), "{text}");
    }
}
