//! What comes from a disk: starting from a forged directory, and going on from there.

use rota_engine::shard::{ClientId, Output, ShardError};
use rota_storage::{Disk, Recovery, StorageError};
use rota_wire::NodeId;
use rota_wire::protocol::{Frame, Message, PeerMessage, Response};

use super::forgery::Part;
use super::replica::{Directory, Replica, clock, reads, writes};
use super::specimens::{SPECIMENS, Specimen, TURNS};

/// The first byte chooses a specimen, and the rest are edits.
fn forge(part: Part, input: &[u8]) -> (&'static Specimen, Directory) {
    let (first, edits) = input.split_first().unwrap_or((&0, &[]));
    let specimen = &SPECIMENS.directories[usize::from(*first) % SPECIMENS.directories.len()];
    (specimen, specimen.original.forge(part, edits))
}

/// Segments and the manifest. A log that opens, whole or after damage, keeps what it is given next.
pub fn log(input: &[u8]) -> bool {
    let (
        _,
        Directory {
            log: config,
            mut disk,
            ..
        },
    ) = forge(Part::Framing, input);
    let Ok(mut recovery) = Recovery::start(&mut disk, config.clone()) else {
        return false;
    };
    let error = std::iter::from_fn(|| recovery.next_frame().transpose()).find_map(Result::err);
    let opened = match error {
        None => recovery.finish(),
        Some(StorageError::Damaged(_)) => recovery.finish_after_damage(),
        Some(_) => return false,
    };
    let Ok(mut log) = opened else {
        return false;
    };
    let frame = Frame {
        head: "next".into(),
        blobs: Vec::new(),
    };
    let location = log.append_start(&frame);
    log.start_at(location, "promises".into());
    log.sync();
    log.bytes_after(Some(location));
    while log.durable() < log.ticket() {
        std::iter::from_fn(|| log.poll_io()).for_each(|request| disk.submit(request));
        log.handle_io(disk.wait()).unwrap();
    }
    disk.power_cut();
    match Recovery::start(&mut disk, config) {
        Ok(mut recovery) => assert_eq!(recovery.next_frame().unwrap(), Some((location, frame))),
        // A forged counter may have been at its very limit.
        Err(error) => assert!(
            matches!(error, StorageError::PromisesLost { .. }),
            "{error}"
        ),
    }
    error.is_none()
}

/// The whole shard: it recovers, serves, stops and recovers again, or else ends with an error.
pub fn shard(part: Part, input: &[u8]) -> bool {
    let (specimen, directory) = forge(part, input);
    live(specimen, directory).unwrap_or(false)
}

fn live(specimen: &Specimen, directory: Directory) -> Result<bool, ShardError> {
    let (session, sequence) = specimen.session;
    let mut replica = Replica::start(directory, clock(TURNS))?;
    (1..=3).for_each(|peer| {
        replica
            .shard
            .handle_peer_connected(clock(TURNS), NodeId(peer))
    });
    for turn in 0..10 {
        let now = clock(TURNS + 5 * turn);
        replica.shard.handle_batch(
            now,
            ClientId(0),
            match turn % 2 {
                0 => reads(3 * turn),
                _ => writes(session, sequence + turn / 2),
            },
        );
        for output in replica.turn(now)? {
            match output {
                Output::Peer(_, message) => drop(PeerMessage::from_frame(message.to_frame())),
                Output::Client(_, response) => drop(Response::from_frame(response.to_frame())),
                Output::Close(_) => {}
            }
        }
    }
    let now = clock(2 * TURNS);
    let sound = replica.shard.status(now).damage_found == 0;
    replica.shard.shut_down();
    for _ in 0..4 {
        replica.turn(now)?;
    }
    Replica::start(replica.directory, now)?;
    Ok(sound)
}
