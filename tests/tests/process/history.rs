//! Clients that append without pause, and the check of what they were told against what is there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use rota_engine::local::LocalCluster;
use rota_wire::{Client, Offset};

use crate::support::{client_of, eventually, name_on_each_shard, read_all};

/// How many appends each writer keeps in flight.
const WINDOW: usize = 16;

/// One writer for each node and shard. A shard's writers share a stream.
pub struct Writers {
    stop: Arc<AtomicBool>,
    /// Each stream, with its writers.
    streams: Vec<(String, Vec<Writer>)>,
}

struct Writer {
    acknowledged: Arc<AtomicUsize>,
    thread: JoinHandle<Vec<Offset>>,
}

impl Writers {
    pub fn start(cluster: &LocalCluster) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let nodes = cluster.running().into_iter();
        let clients: Vec<_> = nodes.map(|node| client_of(cluster, node)).collect();
        let streams = name_on_each_shard(cluster, "orders").into_iter();
        let streams = streams.map(|stream| {
            let start = |(id, client)| Writer::start(id, client, stream.clone(), stop.clone());
            let writers = clients.iter().cloned().enumerate().map(start).collect();
            (stream, writers)
        });
        let streams = streams.collect();
        Self { stop, streams }
    }

    /// Waits until every writer has had appends acknowledged that it made after this call.
    #[track_caller]
    pub fn make_progress(&self) {
        let writers = self.streams.iter().flat_map(|(_, writers)| writers);
        let goal = |writer: &Writer| writer.acknowledged.load(Relaxed) + 2 * WINDOW;
        let goals: Vec<_> = writers.map(|writer| (writer, goal(writer))).collect();
        for (writer, goal) in goals {
            eventually("every writer makes progress", || {
                assert!(!writer.thread.is_finished(), "a writer failed");
                writer.acknowledged.load(Relaxed) > goal
            });
        }
    }

    /// Stops the writers, and checks their streams as each running node has them.
    pub fn verify(mut self, cluster: &LocalCluster) {
        self.stop.store(true, Relaxed);
        for (stream, writers) in std::mem::take(&mut self.streams) {
            let threads = writers.into_iter().map(|writer| writer.thread);
            let offsets: Vec<_> = threads.map(|thread| thread.join().unwrap()).collect();
            for node in cluster.running() {
                let records = read_all(&client_of(cluster, node), &stream);
                assert_eq!(check(&offsets, &records), Ok(()), "at node {node}");
            }
        }
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Writer {
    fn start(id: usize, client: Client, stream: String, stop: Arc<AtomicBool>) -> Self {
        let acknowledged = Arc::new(AtomicUsize::new(0));
        let progress = Arc::clone(&acknowledged);
        let thread = std::thread::spawn(move || {
            let (mut in_flight, mut offsets) = (VecDeque::new(), Vec::new());
            loop {
                while in_flight.len() < WINDOW && !stop.load(Relaxed) {
                    let number = offsets.len() + in_flight.len();
                    in_flight.push_back(client.append(&stream, record(id, number)));
                    // This spreads the window over several batches, and spares the processor.
                    std::thread::sleep(Duration::from_millis(5));
                }
                let Some(oldest) = in_flight.pop_front() else {
                    return offsets;
                };
                offsets.push(oldest.wait().unwrap());
                progress.store(offsets.len(), Relaxed);
            }
        });
        Self {
            acknowledged,
            thread,
        }
    }
}

fn record(writer: usize, number: usize) -> Vec<u8> {
    format!("writer {writer}, record {number}").into_bytes()
}

/// Each writer's records must be where it was told, in its order, and there must be no others.
fn check(offsets: &[Vec<Offset>], records: &[Vec<u8>]) -> Result<(), String> {
    for (writer, offsets) in offsets.iter().enumerate() {
        if !offsets.is_sorted() {
            return Err(format!("writer {writer}'s records are out of order"));
        }
        for (number, offset) in offsets.iter().enumerate() {
            if records.get(offset.0 as usize) != Some(&record(writer, number)) {
                return Err(format!(
                    "writer {writer}'s record {number} is not at {offset}"
                ));
            }
        }
    }
    match records.len() - offsets.iter().map(Vec::len).sum::<usize>() {
        0 => Ok(()),
        extra => Err(format!("{extra} too many")),
    }
}

#[test]
fn the_check_catches_loss_repetition_and_reordering() {
    let told = |first, second| [vec![Offset(first), Offset(second)], vec![Offset(1)]];
    let [a, b, c] = [record(0, 0), record(1, 0), record(0, 1)];
    let judge = |offsets: [_; 2], records: &[&Vec<u8>]| {
        let records: Vec<_> = records.iter().copied().cloned().collect();
        check(&offsets, &records).err().unwrap_or_default()
    };
    assert_eq!(judge(told(0, 2), &[&a, &b, &c]), "");
    assert!(judge(told(0, 2), &[&a, &b]).contains("record 1 is not at 2"));
    assert!(judge(told(0, 2), &[&b, &a, &c]).contains("record 0 is not at 0"));
    assert!(judge(told(0, 2), &[&a, &b, &c, &c]).contains("1 too many"));
    assert!(judge(told(2, 0), &[&c, &b, &a]).contains("out of order"));
}
