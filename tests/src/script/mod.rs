//! Scenarios: scripts that steer a cluster message by message, with their output stored beside them.
//!
//! After each line every running node acts, syncs its disk and talks with its clients. Messages between
//! nodes move, and time passes, only when a line says so. The world's checks run throughout, and the
//! history is checked at the end. `cargo run --bin rota-script FILE` runs one script.
//!
//! | line | what it does |
//! | --- | --- |
//! | `cluster nodes=3 protocol=P reads=R` | starts a cluster, elects its leaders and opens a client's session at each node. It takes `chunk=`, `cache=`, `window=`, `segment=` and `snapshot=` in bytes, `seed=`, `reserve=` in rounds (100 unless given), `adaptive=true` for idle owners that skip ahead, late ones that lose their turns and slower heartbeats at rest, `drift=true` for slow clocks on odd nodes and fast ones on even nodes, and `refinement=true` to check every step against Paxos |
//! | `append node=N STREAM "a" "b"`, `put node=N KEY "v"`, `get node=N KEY`, `read node=N STREAM from=0`, `trim node=N STREAM 5`, `retain node=N STREAM bytes=B` or `age=MS` | a call through node N, by that node's client or by `client=C`, which moves there and resends. Its reply is printed when it comes. `size=` pads each record with spaces |
//! | `connect client=C node=N`, `disconnect client=C` | moves a client, or hangs up so that no node resends for it |
//! | `deliver F`, `drop F` | delivers or loses the messages now in flight, or the oldest `count=` of them |
//! | `reverse F` | makes such messages overtake one another |
//! | `cut F`, `hold F` | from now on loses such messages, or keeps them in flight. A hold overrules a cut |
//! | `delay F 200` | from now on sends such messages so many milliseconds late |
//! | `partition 1,2 3` | loses all messages between the groups, in place of any earlier partition |
//! | `heal`, `heal F` | ends every cut, hold, delay and partition, or the cut or hold that was made with F |
//! | `settle F` | delivers such messages, and those that follow from them, while the clock stands still |
//! | `wait 500` | lets so many milliseconds pass, settling all the while |
//! | `await 500` | the same, but only until every connected client, or `client=C`, has all its replies. It fails if they take longer |
//! | `campaign node=N lane=L` | starts a pre-vote that overrules loyalty to a live leader |
//! | `crash node=N`, `kill node=N`, `stop node=N`, `restart node=N` | a silent power cut; a `kill -9`, which peers notice; a clean shutdown; a recovery |
//! | `hold-disk node=N`, `step-disk node=N count=K`, `release-disk node=N` | stops a disk, so that a crash loses all that it is asked from here on; completes K of its requests; continues it |
//! | `pause node=N`, `resume node=N` | stops or continues a process |
//! | `logs node=N lane=L`, `leaders node=N`, `messages F` | prints |
//!
//! A filter `F` is any of `from=`, `to=`, `lane=` and `kind=`. The kinds are `election`, `append`,
//! `ack`, `refusal`, `fetch`, `chosen`, `forward`, `progress`, `read-index`, `lease-ask`, `lease`,
//! `recall`, `roll-call` and `transfer`. Each of those options, `node=` and `protocol=` takes a
//! list such as `1,3`, and means all when left out. `reads=` takes a list too. The script runs once
//! for each valid pair of protocol and read mode.
//!
//! Node 1 is the first leader. Node N owns lane N - 1, and term `3.2` is the third, node 2's.

mod cluster;
mod describe;
mod filter;
mod line;
mod player;
mod stage;

use std::fmt::Write;

use anyhow::{Context, Result};

use self::line::Line;
pub use self::player::Player;
pub use self::stage::Stage;
use crate::world::Setup;

/// Runs a scenario, and returns its lines with what each one caused. Clusters that give the same
/// output share one copy of it.
pub fn run(script: &str) -> Result<String> {
    let first = script.lines().find_map(Line::parse);
    let mut outputs: Vec<(Vec<String>, String)> = Vec::new();
    for setup in cluster::setups(first.context("the script is empty")?)? {
        let name = format!("{} with {}", setup.protocol, setup.reads);
        let mut output = String::new();
        play(script, setup, &mut output).with_context(|| format!("{name}, after:\n{output}"))?;
        match outputs.iter_mut().find(|(_, same)| *same == output) {
            Some((names, _)) => names.push(name),
            None => outputs.push((vec![name], output)),
        }
    }
    let section = |(names, output): &(Vec<_>, _)| format!("== {}\n{output}", names.join(", "));
    Ok(outputs.iter().map(section).collect::<Vec<_>>().join("\n"))
}

fn play(script: &str, setup: Setup, output: &mut String) -> Result<()> {
    let mut player = Player::new(setup)?;
    let lines = script.lines().zip(1..);
    let lines = lines.filter_map(|(text, number)| Some((Line::parse(text)?, text, number)));
    for (line, text, number) in lines.skip(1) {
        let (code, _) = text.split_once(" #").unwrap_or((text, ""));
        writeln!(output, "{}", code.trim_end())?;
        player
            .play(line, output)
            .with_context(|| format!("line {number}"))?;
    }
    player.finish(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of(script: &str) -> String {
        format!("{:#}", run(script).unwrap_err())
    }

    #[test]
    fn a_reply_that_does_not_come_fails_the_script() {
        let script = |partition| format!("cluster\n{partition}\nput node=1 k v\nawait 100");
        run(&script("partition 1,2,3")).unwrap();
        assert!(error_of(&script("partition 1 2,3")).contains("no reply within 100ms"));
    }

    #[test]
    fn a_line_that_would_do_nothing_is_refused() {
        for (script, complaint) in [
            ("cluster protocol=raft reads=quorum-lease", "no protocol"),
            ("cluster\nhold kind=apend", "bad kind"),
            ("cluster\nhold to=1\nheal to=2", "no such cut or hold"),
            ("cluster\npartition 1 2", "every node once"),
            ("cluster\ndeliver kind=append", "no such message"),
            ("cluster\nwait 5 node=1", "unknown"),
        ] {
            assert!(error_of(script).contains(complaint), "{script}");
        }
    }
}
