//! The same generated commands go to Rota and to a real `redis-server`, and must get the same replies.

use std::collections::BTreeMap;
use std::process::{Child, Command, Stdio};
use std::time::SystemTime;

use fastrand::Rng;
use rota_engine::local::{ReservedPort, spawn_tied};

use super::Redis;
use super::connection::{Reply, encode};
use super::generate::{self, pipeline};
use crate::support::{Mode, Sandbox, eventually, skip};

/// How many pipelines there are between two flushes.
const LIFE_PIPELINES: usize = 25;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// None, having said why, unless Redis 7.0 is installed.
fn start_redis(sandbox: &Sandbox, port: &ReservedPort) -> Option<(Server, Redis)> {
    let version = Command::new("redis-server").arg("--version").output();
    if !version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(" v=7.0.")) {
        skip("the comparison with Redis needs redis-server 7.0 on PATH");
        return None;
    }
    let address = port.address();
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut command = Command::new("redis-server");
    command
        .args([
            "--bind",
            host,
            "--port",
            port,
            "--save",
            "",
            "--dir",
            &sandbox.path(""),
        ])
        .stdout(Stdio::null());
    let server = Server(spawn_tied(command).unwrap());
    eventually("Redis listens", || Redis::dial(&address).is_ok());
    Some((server, Redis::dial(&address).unwrap()))
}

/// Blurs what depends on the clock, on the order of a hash table, or on Redis's tree.
fn blur(command: &str, reply: &mut Reply) {
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let is_recent = |text: &str| {
        text.parse()
            .is_ok_and(|ms: u64| ms.abs_diff(now_ms) < 3_000_000_000)
    };
    match reply {
        Reply::String(bytes)
            if str::from_utf8(bytes)
                .is_ok_and(|id| id.split_once('-').is_some_and(|(ms, _)| is_recent(ms))) =>
        {
            *bytes = b"<generated>".into()
        }
        Reply::Line(':', number) if command == "xinfo" && is_recent(number) => {
            *number = "<lately>".into()
        }
        Reply::Line(':', number) if command.ends_with("ttl") || command.ends_with("expiretime") => {
            *number = roughly(
                number,
                if command.starts_with('p') {
                    1_000_000
                } else {
                    1000
                },
            )
        }
        Reply::List(_, items) => {
            if command == "keys" {
                items.sort();
            }
            if let ("xpending", [Reply::String(_), _, Reply::Line(':', idle), _]) =
                (command, &mut items[..])
            {
                *idle = roughly(idle, 1_000_000);
            }
            for place in 1..items.len() {
                if let ("radix-tree-keys" | "radix-tree-nodes" | "idle", Reply::Line(':', number)) =
                    (&*items[place - 1].text(), &mut items[place])
                {
                    number.clear();
                }
            }
            items.iter_mut().for_each(|item| blur(command, item));
        }
        _ => {}
    }
}

/// A time that has a step of its own, so that [`agree`] allows for the moments between two calls.
fn roughly(number: &str, step: i64) -> String {
    if number.starts_with('-') {
        number.into()
    } else {
        format!("{number}~{step}")
    }
}

fn agree(ours: &Reply, theirs: &Reply) -> bool {
    let rough = |text: &str| {
        text.split_once('~')
            .and_then(|(time, step)| Some((time.parse::<i64>().ok()?, step.parse().ok()?)))
    };
    match (ours, theirs) {
        (Reply::Line(':', ours), Reply::Line(':', theirs))
            if let (Some((ours, step)), Some((theirs, _))) = (rough(ours), rough(theirs)) =>
        {
            ours.abs_diff(theirs) < step
        }
        (Reply::List(mark, ours), Reply::List(their_mark, theirs)) => {
            (mark, ours.len()) == (their_mark, theirs.len())
                && ours
                    .iter()
                    .zip(theirs)
                    .all(|(ours, theirs)| agree(ours, theirs))
        }
        _ => ours == theirs,
    }
}

/// Each reply, with the place of its command. That of `EXEC` is taken apart, after its length.
fn replies(server: &mut Redis, commands: &[generate::Command]) -> Vec<(usize, Reply)> {
    server.write(
        &commands
            .iter()
            .flat_map(|command| encode(command))
            .collect::<Vec<_>>(),
    );
    let (mut all, mut queued) = (Vec::new(), Vec::new());
    for (place, command) in commands.iter().enumerate() {
        match (&*command[0], server.reply()) {
            (_, Reply::Line('+', status)) if status == "QUEUED" => queued.push(place),
            ("exec", Reply::List(_, items)) => {
                all.push((place, Reply::Line('*', items.len().to_string())));
                all.extend(queued.drain(..).zip(items));
            }
            (_, reply) => all.push((place, reply)),
        }
    }
    all.iter_mut()
        .for_each(|(place, reply)| blur(&commands[*place][0], reply));
    all
}

/// Returns a story for each kind of command that has differed, and how many replies were no errors.
fn compare(
    ours: &mut Redis,
    theirs: &mut Redis,
    shards: u16,
    seeds: std::ops::Range<u64>,
) -> (BTreeMap<String, String>, usize) {
    let (mut differences, mut successes) = (BTreeMap::new(), 0);
    for seed in seeds {
        let (mut rng, mut story) = (Rng::with_seed(seed), Vec::new());
        for server in [&mut *ours, &mut *theirs] {
            server.run(&format!("hello {}; flushall", 2 + seed % 2));
        }
        for _ in 0..LIFE_PIPELINES {
            let commands = pipeline(&mut rng, shards);
            let (ours, theirs) = (replies(ours, &commands), replies(theirs, &commands));
            successes += theirs
                .iter()
                .filter(|(_, reply)| !matches!(reply, Reply::Line('-', _)))
                .count();
            let differs =
                |((place, ours), (their_place, theirs)): &(&(usize, Reply), &(usize, Reply))| {
                    place != their_place || !agree(ours, theirs)
                };
            let Some(((place, ours), (_, theirs))) = ours.iter().zip(&theirs).find(differs) else {
                story.extend(commands);
                continue;
            };
            let command = &commands[*place];
            story.extend_from_slice(&commands[..*place]);
            story.retain(|earlier| {
                earlier.iter().any(|word| {
                    command[1..]
                        .iter()
                        .take(2)
                        .any(|own| own == word && own.len() > 1)
                })
            });
            let earlier = Vec::from_iter(
                story
                    .iter()
                    .rev()
                    .take(12)
                    .rev()
                    .map(|command| command.join(" ")),
            )
            .join("; ");
            let text = format!(
                "seed {seed}, after {earlier}:\n  {command:?}\n  Rota:  {ours}\n  Redis: {theirs}"
            );
            differences.entry(command[0].clone()).or_insert(text);
            break;
        }
    }
    (differences, successes)
}

fn gets_the_same_replies(nodes: u16, shards: u16, seeds: std::ops::Range<u64>) {
    let (sandbox, port) = (Sandbox::new(), ReservedPort::any().unwrap());
    let Some((_server, mut theirs)) = start_redis(&sandbox, &port) else {
        return;
    };
    let cluster = sandbox.cluster(Mode::DEFAULT, nodes, shards);
    let (differences, successes) = compare(
        &mut Redis::at(&cluster, nodes),
        &mut theirs,
        shards,
        seeds.clone(),
    );
    assert!(
        differences.is_empty(),
        "{}",
        Vec::from_iter(differences.into_values()).join("\n")
    );
    assert!(successes > 50 * seeds.count(), "{successes}");
    cluster.stop().unwrap();
}

#[test]
fn one_shard_replies_as_redis_does() {
    gets_the_same_replies(1, 1, 0..150);
}

#[test]
fn four_shards_on_three_nodes_reply_as_redis_does() {
    gets_the_same_replies(3, 4, 1000..1030);
}

#[test]
#[ignore = "part of the long run"]
fn many_more_seeds_reply_as_redis_does() {
    gets_the_same_replies(1, 1, 2000..4000);
    gets_the_same_replies(1, 4, 4000..5000);
}

#[test]
fn the_comparison_notices_a_planted_difference() {
    let differs = |command, ours: &str, theirs: &str| {
        let [mut ours, mut theirs] =
            [ours, theirs].map(|number| Reply::List('*', vec![Reply::Line(':', number.into())]));
        blur(command, &mut ours);
        blur(command, &mut theirs);
        !agree(&ours, &theirs)
    };
    assert!(differs("xlen", "3", "4") && differs("xinfo", "3", "4") && differs("ttl", "-1", "-2"));
    assert!(differs("ttl", "800000", "900000") && !differs("ttl", "899999", "900000"));
}
