//! Random commands on a few names, mostly sensible, and sometimes with a word lost, added or replaced.
//!
//! Explicit ids lie centuries ahead, so they compare alike with the ids that either server generates.

use fastrand::Rng;

/// `<name>` is one of [`CHOICES`], and `?` makes a choice optional.
const TEMPLATES: &[&str] = &[
    "xadd <stream> <new-id> <fields>",
    "xadd <stream> * <fields>",
    "xadd <stream> * <fields>",
    "xadd <stream> * data <value>",
    "xadd <stream> ?nomkstream ?<trim> <new-id> <fields>",
    "xlen <stream>",
    "xrange <stream> <low> <high> ?<count>",
    "xrevrange <stream> <high> <low> ?<count>",
    "xread ?<count> streams <stream> <after>",
    "xread ?<count> streams <stream> <stream> <stream> <after> <after> <after>",
    "xtrim <stream> <trim>",
    "xdel <stream> <id> ?<id> ?<id>",
    "xsetid <stream> <top> ?<added> ?<deleted>",
    "xinfo stream <stream> ?<full>",
    "xinfo groups <stream>",
    "xinfo consumers <stream> <group>",
    "xgroup create <stream> <group> <after> ?mkstream ?<read>",
    "xgroup create <stream> <group> 0",
    "xgroup setid <stream> <group> <after> ?<read>",
    "xgroup <rare-group-command>",
    "xreadgroup group <group> <consumer> ?<count> ?<noack> streams <stream> <next>",
    "xreadgroup group <group> <consumer> count 2 streams <stream> >",
    "xreadgroup group <group> <consumer> ?<count> streams s1 s2 <next> <next>",
    "xack <stream> <group> <id> ?<id> ?<id>",
    "xpending <stream> <group>",
    "xpending <stream> <group> ?<idle> <low> <high> <small> ?<consumer>",
    "xclaim <stream> <group> <consumer> <min-idle> <id> ?<id> ?<claim> ?<claim>",
    "xautoclaim <stream> <group> <consumer> <min-idle> <low> ?<count> ?justid",
    "get <key>",
    "set <key> <value>",
    "set <key> <value> ?<set> ?<set> ?<set>",
    "<write-value> <key> <value>",
    "<setex> <key> <long> <value>",
    "<on-name> <key>",
    "<on-name> <name>",
    "mget <name> <name> ?<name> ?<name>",
    "<mset> {t}a <value> {t}b <value>",
    "<by> <key> <number>",
    "incrbyfloat <key> <float>",
    "<on-names> <name> ?<name> ?<name>",
    "<expire> ?<condition> ?<condition>",
    "<ttl> <name>",
    "keys <pattern>",
    "<rare>",
];

const CHOICES: &[(&str, &str)] = &[
    ("stream", "s1|s1|s1|s1|s2|s2|{t}s|{t}s|<key>"),
    ("key", "k1|k2|k3|{t}a|{t}b|''"),
    ("name", "<key>|<key>|s1|s2|{t}s"),
    ("group", "g1|g1|g1|g2"),
    ("consumer", "ann|bob|cy"),
    (
        "value",
        "v|12|-7|''|9223372036854775807|<float>|<long-text>",
    ),
    (
        "fields",
        "f <value>|f <value> g <value>|data <value> data <value>|'' ''",
    ),
    ("small", "0|1|2|3|5|10"),
    (
        "id",
        "9000000000000-<small>|9000000000000-<small>|900000000000<digit>-<digit>|9000000000001",
    ),
    ("digit", "0|1|2|3"),
    ("top", "9000000000004-<small>"),
    (
        "new-id",
        "<id>|<id>|900000000000<digit>-*|9000000000000-*|*|0-0|0-*",
    ),
    ("low", "-|-|<id>|(<id>|(0"),
    ("high", "+|+|<id>|(<id>"),
    ("after", "0|0|$|<id>"),
    ("next", ">|>|>|0|<id>"),
    ("count", "count <small>|count -1"),
    ("noack", "noack|count 3"),
    (
        "trim",
        "maxlen <small>|maxlen = 10|minid <id>|maxlen ~ <small>|minid ~ <id> limit 1000|\
         maxlen 9 limit 1",
    ),
    ("added", "entriesadded <small>|entriesadded 50"),
    ("deleted", "maxdeletedid <id>"),
    ("full", "full|full count <small>"),
    ("read", "entriesread <small>|entriesread -1"),
    (
        "rare-group-command",
        "destroy <stream> <group>|createconsumer <stream> <group> <consumer>|\
         delconsumer <stream> <group> <consumer>",
    ),
    ("idle", "idle 0|idle 1000000000"),
    ("min-idle", "0|0|0|1000000000"),
    (
        "claim",
        "force|justid|idle 2000000000|retrycount <small>|lastid <id>|time 1000000000000",
    ),
    (
        "set",
        "nx|xx|get|keepttl|ex <long>|px <long>|exat <far>|pxat <far>000|ex 0|\
         ex 9223372036854775807",
    ),
    ("long", "900000000|800000000"),
    ("far", "9000000000|8000000000"),
    ("write-value", "setnx|getset"),
    ("setex", "setex|psetex"),
    ("on-name", "getdel|strlen|incr|decr|type|persist|get"),
    ("mset", "mset|msetnx"),
    ("by", "incrby|decrby"),
    (
        "number",
        "1|-3|100|9223372036854775807|-9223372036854775808|1.5",
    ),
    ("float", "0.1|10.5|-3.25e2|1000.1|1e30|inf|5.0e3|.5|1e-20"),
    ("on-names", "exists|exists|exists|del|unlink"),
    (
        "expire",
        "expireat <name> <far>|pexpireat <name> <far>000|expire <key> -1|\
         pexpire <name> 99000000000000 nx|expire <name> 9223372036854775807",
    ),
    ("condition", "nx|xx|gt|lt"),
    ("ttl", "ttl|pttl|expiretime|pexpiretime"),
    ("pattern", "*|k?|[ks]1|{t}*|*[^1]|\\k*"),
    (
        "rare",
        "dbsize|dbsize|ping|ping <value>|echo <value>|select 0|nonsense <value> <value>|\
         xgroup nonsense|exec|discard",
    ),
    (
        "junk",
        "x|''|-1|0|1.5|$|>|*|-|+|(|1-2-3|18446744073709551616|count|streams|limit|full",
    ),
];

pub type Command = Vec<String>;

fn expand(template: &str, rng: &mut Rng, out: &mut String) {
    for word in template.split(' ') {
        let word = match word.strip_prefix('?') {
            Some(_) if rng.bool() => continue,
            optional => optional.unwrap_or(word),
        };
        let choice = word
            .split_once('<')
            .and_then(|(before, rest)| Some((before, rest.split_once('>')?)));
        match choice {
            Some((_, ("long-text", _))) => *out += &format!("{} ", "long".repeat(100)),
            Some((before, (name, after))) => {
                let (_, choices) = CHOICES.iter().find(|(its, _)| *its == name).unwrap();
                let chosen = rng.choice(Vec::from_iter(choices.split('|'))).unwrap();
                expand(&format!("{before}{chosen}{after}"), rng, out);
            }
            None => *out += &format!("{word} "),
        }
    }
}

fn words(template: &str, rng: &mut Rng) -> Command {
    let mut line = String::new();
    expand(template, rng, &mut line);
    line.split_whitespace()
        .map(|word| word.replace("''", ""))
        .collect()
}

/// One command, after any that must come before it.
fn step(rng: &mut Rng) -> Vec<Command> {
    let template = rng.choice(TEMPLATES).unwrap();
    let mut command = words(template, rng);
    // A number in the wrong place would make a time that passes during the test, or a name on another shard.
    let is_timed = |word: &String| {
        [
            "ex",
            "px",
            "setex",
            "psetex",
            "mset",
            "msetnx",
            "xsetid",
            "xreadgroup",
        ]
        .contains(&&**word)
            || word.contains("expire")
    };
    if rng.u32(..8) == 0 && command.len() > 1 {
        let (place, junk) = (rng.usize(1..command.len()), words("<junk>", rng).remove(0));
        match rng.u32(..3) {
            0 => command.truncate(place),
            _ if command.iter().any(is_timed) => command.push(junk + "?"),
            1 => command.insert(place, junk),
            _ => command[place] = junk,
        }
    }
    // Rota makes the consumer even if it finds nothing to deliver, as Redis does from 7.2.
    let mut commands = Vec::new();
    if let ([name, _, group, consumer, ..], Some(at)) = (
        &command[..],
        command.iter().position(|word| word == "streams"),
    ) && name == "xreadgroup"
    {
        for key in &command[at + 1..][..(command.len() - at - 1) / 2] {
            commands.push(
                ["xgroup", "createconsumer", key, group, consumer]
                    .map(String::from)
                    .into(),
            );
        }
    }
    commands.push(command);
    commands
}

/// Commands to send in one write.
pub fn pipeline(rng: &mut Rng, shards: u16) -> Vec<Command> {
    let mut commands = Vec::from_iter((0..rng.usize(1..12)).flat_map(|_| step(rng)));
    if rng.u32(..5) == 0 {
        // With several shards, every name of a transaction gets the same tag.
        let is_name = |word: &str| matches!(word, "" | "k1" | "k2" | "k3" | "s1" | "s2");
        if shards > 1 {
            commands.retain(|command| !["keys", "dbsize"].contains(&&*command[0]));
            for command in &mut commands {
                command
                    .iter_mut()
                    .filter(|word| is_name(word))
                    .for_each(|word| word.insert_str(0, "{t}"));
            }
            commands.retain(|command| {
                command[1..]
                    .iter()
                    .take(3)
                    .any(|word| word.starts_with("{t}"))
                    && is_tidy(command)
            });
        }
        commands.insert(0, vec!["multi".into()]);
        commands.push(words(
            if rng.u32(..10) == 0 {
                "discard"
            } else {
                "exec"
            },
            rng,
        ));
    }
    commands
}

/// Whether the command has one key, and that is tagged.
fn is_tidy(command: &Command) -> bool {
    let several = [
        "mget",
        "del",
        "unlink",
        "exists",
        "xread",
        "xreadgroup",
        "mset",
        "msetnx",
    ]
    .contains(&&*command[0]);
    let place = if ["xinfo", "xgroup"].contains(&&*command[0]) {
        2
    } else {
        1
    };
    !several && command.get(place).is_some_and(|key| key.starts_with("{t}"))
}
