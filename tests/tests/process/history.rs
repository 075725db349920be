//! Clients that append without pause, and the check of what they were told against what is there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use rota_engine::local::LocalCluster;
use rota_tests::faults::ledger::{self, Stamp, Told};
use rota_wire::Client;

use crate::support::{client_of, eventually, name_on_each_shard};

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
    thread: JoinHandle<Vec<Told>>,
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
            let told: Vec<_> = threads.map(|thread| thread.join().unwrap()).collect();
            ledger::check_at_every_node(cluster, &stream, &told, &[]).unwrap();
        }
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Writer {
    fn start(writer: usize, client: Client, stream: String, stop: Arc<AtomicBool>) -> Self {
        let acknowledged = Arc::new(AtomicUsize::new(0));
        let progress = Arc::clone(&acknowledged);
        let thread = std::thread::spawn(move || {
            let (mut in_flight, mut told) = (VecDeque::new(), Vec::new());
            loop {
                while in_flight.len() < WINDOW && !stop.load(Relaxed) {
                    let number = told.len() + in_flight.len();
                    let record = Stamp { writer, number }.record(0);
                    in_flight.push_back(client.append(&stream, record));
                    // This spreads the window over several batches, and spares the processor.
                    std::thread::sleep(Duration::from_millis(5));
                }
                let Some(oldest) = in_flight.pop_front() else {
                    return told;
                };
                told.push(Told::At(oldest.wait().unwrap()));
                progress.store(told.len(), Relaxed);
            }
        });
        Self {
            acknowledged,
            thread,
        }
    }
}
