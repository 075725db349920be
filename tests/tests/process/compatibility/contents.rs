//! Some of everything that a cluster stores, under names that start with a prefix.

use std::time::{Duration, SystemTime};

use rota_wire::{ErrorKind, Offset, Retention};

use crate::redis::Redis;
use crate::support::{Fleet, read_all};

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

fn retention() -> Retention {
    Retention::default().with_bytes(1 << 30).with_age(CENTURY)
}

fn records() -> Vec<Vec<u8>> {
    let large = Vec::from_iter((0..20_000u32).map(|number| (number % 251) as u8));
    let numbered = (0..50).map(|number| format!("record {number}").into_bytes());
    Vec::from_iter(numbered.chain([Vec::new(), large]))
}

fn redis(fleet: &Fleet<'_>, prefix: &str, commands: &str) -> String {
    let node = *fleet.running.keys().next().unwrap();
    let mut redis = Redis::dial(&fleet.ports(node)[0]).unwrap();
    redis.run(&commands.replace('@', prefix))
}

pub fn write(fleet: &Fleet<'_>, prefix: &str) {
    let (client, name) = (fleet.client(), |name| format!("{prefix}{name}"));
    for batch in records().chunks(7) {
        client.append_batch(name("log"), batch).wait().unwrap();
    }
    let trimmed = name("trimmed");
    (client
        .append_at(&trimmed, Offset(0), ["a", "b", "c", "d"])
        .wait())
    .unwrap();
    client.trim(&trimmed, Offset(1)).wait().unwrap();
    client.retain(&trimmed, retention()).wait().unwrap();
    (client.create_group(&trimmed, "g", Some(Offset(1))).wait()).unwrap();
    let mut consumer = client.consumer(&trimmed, "g", "c");
    consumer.receive_blocking(2, Duration::ZERO).unwrap();
    (client
        .acknowledge(&trimmed, "g", Offset(1)..Offset(2))
        .wait())
    .unwrap();
    client.put(name("key"), "first").wait().unwrap();
    (client
        .compare_and_set(name("key"), Some(b"first"), Some(b"\xff\0"))
        .wait())
    .unwrap();
    client.put(name("gone"), "soon").wait().unwrap();
    client.delete(name("gone")).wait().unwrap();
    let replies = redis(
        fleet,
        prefix,
        "XADD @events 5-1 f v; XADD @events 6-1 f w; XADD @events 7-1 f x; XDEL @events 6-1; \
         XGROUP CREATE @events g 0; XREADGROUP GROUP g c COUNT 1 STREAMS @events >; \
         SET @timed v EXAT 9000000000; INCRBY @count 41; INCR @count",
    );
    assert!(!replies.contains("-ERR"), "{replies}");
}

#[track_caller]
pub fn assert_whole(fleet: &Fleet<'_>, prefix: &str) {
    let (client, name) = (fleet.client(), |name| format!("{prefix}{name}"));
    assert!(read_all(&client, &name("log")) == records(), "{prefix}");
    let seek = |time| client.seek(name("log"), time).wait().unwrap().0;
    let times = [SystemTime::UNIX_EPOCH, SystemTime::now() + CENTURY];
    assert_eq!(times.map(seek), [0, 52]);

    let trimmed = name("trimmed");
    let info = client.describe(&trimmed).wait().unwrap().unwrap();
    assert_eq!(
        (info.start.0, info.end.0, info.retention),
        (1, 4, retention())
    );
    let behind = client.read(&trimmed, Offset(0), 1).wait().unwrap_err();
    assert!(
        matches!(behind.kind(), ErrorKind::Trimmed { .. }),
        "{behind}"
    );
    assert_eq!(fleet.rota(&format!("read {trimmed}")).text(), "b\nc\nd\n");
    let group = &client.groups(&trimmed).wait().unwrap().unwrap()[0];
    assert_eq!((group.next.0, group.pending, group.consumers), (3, 1, 1));

    assert_eq!(
        client.get(name("key")).wait().unwrap().unwrap(),
        &b"\xff\0"[..]
    );
    assert_eq!(client.get(name("gone")).wait(), Ok(None));
    assert_eq!(
        redis(
            fleet,
            prefix,
            "XRANGE @events - +; XPENDING @events g; EXPIRETIME @timed; GET @count"
        ),
        "[[5-1 [f v]] [7-1 [f x]]]; [:1 5-1 5-1 [[c 1]]]; :9000000000; 42"
    );
}
