//! What comes from a Redis client: its bytes go through the parser, the routing, the handlers and the
//! assembly of replies, on two shards.

use rota_engine::redis::{Conversation, Figures, Profile, Replies, Round, Site, Then, answer};
use rota_engine::state::{StateMachine, Store};
use rota_wire::protocol::{Batch, Origin, SessionId};
use rota_wire::{ClusterSettings, Member, NodeId};

use super::sockets::restored;

const SETUP: &str = "xadd s 1-1 f v\nxadd s 2-* data w\nxadd s * a b\nxgroup create s g 0\n\
    xreadgroup group g c count 2 streams s >\nset k 1 px 9000\n";

pub fn seeds() -> Vec<Vec<u8>> {
    let lines = [
        "*3\r\n$3\r\nset\r\n$1\r\nk\r\n$2\r\n12\r\n*2\r\n$4\r\nincr\r\n$1\r\nk\r\n",
        "hello 3\nxadd s maxlen ~ 1 limit 9 * f \"a\\x41\"\nxrevrange s + (1-1 count 2\n\
         xinfo stream s full\n",
        "multi\nxdel s 2-0\nping\nxautoclaim s g d 0 - count 3\nxpending s g idle 0 - + 5 d\n\
         exec\n",
        "xclaim s g d 0 1-1 force idle 5 lastid 3\nxsetid s 9999999999999 entriesadded 7\n\
         xinfo groups s\n",
        "mget k s t\ndel k t\nscan 0 match [a-z]* count 3\nkeys *\nflushall\ninfo\n\
         command docs get\n",
        "incrbyfloat k 1.5e3\nexpire k 10 gt\nset k v xx get keepttl\nttl k\nxtrim s minid 2\n",
        "xread count 1 block 5 streams s t 0 $\nxreadgroup group g c noack streams s s 0 >\n\
         xack s g 1-1\n",
        "set k 2 ex 100\n",
        "xadd t * name value\n",
        "xread count 20 streams s 0\n",
    ];
    lines.map(Vec::from).into()
}

struct Cluster(ClusterSettings);

impl Site for Cluster {
    fn settings(&self) -> &ClusterSettings {
        &self.0
    }

    fn figures(&self) -> Figures {
        Figures::default()
    }

    fn clients(&self) -> Vec<Profile> {
        Vec::new()
    }

    fn update(&self, _: &Profile) {}
}

/// Each shard has a replica that makes the replies, and one that does not and must not differ.
fn run(mut round: Round, shards: &mut [[Store; 2]]) -> Replies {
    let mut results = Vec::new();
    for request in round.take_requests() {
        let [holder, other] = &mut shards[usize::from(request.shard.0)];
        let mut replies = [Replies::new(request.version, request.commands.commands())];
        let origin = Origin::Session {
            session: SessionId(1),
            sequence: 0,
            answered: 0,
        };
        let batch = Batch::validate(request.commands.finish(origin).blob().clone()).unwrap();
        if request.writes {
            holder.apply_batch(5000, &batch, &mut |_, _| {}, &mut replies);
            other.apply_batch(
                5000,
                &batch,
                &mut |appended, _| assert!(appended.is_possible()),
                &mut [],
            );
        }
        let [replies] = replies;
        results.push(Ok(if request.writes {
            replies
        } else {
            answer(holder, 5000, &batch, replies).unwrap()
        }));
    }
    round.assemble(results)
}

/// Says whether no command was refused.
pub fn converse(input: &[u8]) -> bool {
    let site =
        Cluster(ClusterSettings::new("fuzzed", vec![Member::new(NodeId(1), "node:1")], 2).unwrap());
    let mut shards = [(); 2].map(|()| [1, 2].map(|seed| Store::new(seed, 20_000)));
    shards
        .iter_mut()
        .flatten()
        .for_each(|store| store.advance(5000));
    let (mut conversation, input) = (
        Conversation::new(Profile::default()),
        [SETUP.as_bytes(), input].concat(),
    );
    let (mut rest, mut accepted) = (&input[..], true);
    loop {
        let (round, then) = conversation.next_round(&mut rest, &site);
        accepted &= !run(round, &mut shards)
            .bytes()
            .windows(4)
            .any(|bytes| bytes == b"-ERR");
        match then {
            Then::GoOn => {}
            Then::Run(procedure) => drop(run(procedure.round(&site.0), &mut shards)),
            Then::Read | Then::Close => break,
        }
    }
    for [holder, other] in &mut shards {
        assert_eq!([other.hash(), restored(other).hash()], [holder.hash(); 2]);
    }
    accepted
}
