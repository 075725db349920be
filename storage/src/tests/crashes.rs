//! Seeded lives of a log, with a power cut tried at every step.

use fastrand::Rng;

use super::*;
use crate::{FrameRead, Ticket};

/// One save of the promises.
#[derive(Default)]
struct Save {
    bytes: Bytes,
    /// How many frames came before it.
    frames: usize,
    /// The frame at which recovery starts from then on.
    start: usize,
}

/// What the log was told, and how much of it the log has called durable.
#[derive(Default)]
struct Model {
    frames: Appended,
    saves: Vec<Save>,
    durable_frames: usize,
    durable_saves: usize,
    released: BTreeSet<u64>,
    /// Each ticket of this start, and how many frames and saves it covers.
    tickets: Vec<(Ticket, usize, usize)>,
}

impl Model {
    fn note(&mut self, log: &Log) {
        self.tickets
            .push((log.ticket(), self.frames.len(), self.saves.len()));
        for (_, frames, saves) in self
            .tickets
            .extract_if(.., |entry| entry.0 <= log.durable())
        {
            (self.durable_frames, self.durable_saves) = (frames, saves);
        }
    }

    /// Returns how many frames and saves have survived.
    fn check(&self, recovered: &Recovered) -> (usize, usize) {
        let mut saves = self.saves.iter();
        let save = saves.position(|save| save.bytes == recovered.promises);
        let saves = save.expect("promises that were never saved") + 1;
        assert!(saves >= self.durable_saves, "durable promises are lost");

        let save = &self.saves[saves - 1];
        let frames = save.start + recovered.frames.len();
        assert!(
            self.frames[save.start..].starts_with(&recovered.frames),
            "not a prefix of the appends since the start"
        );
        assert!(frames >= self.durable_frames, "a durable frame is lost");
        assert!(frames >= save.frames, "promises overtook an append");
        (frames, saves)
    }

    fn check_power_cut(&self, disk: &MemoryDisk) {
        let mut disk = disk.clone();
        disk.power_cut();
        self.check_after_cut(disk);
    }

    fn check_after_cut(&self, mut disk: MemoryDisk) {
        let mut recovered = recover(&mut disk);
        let (_, saves) = self.check(&recovered);
        let mut old = Vec::from_iter(&self.frames[..self.saves[saves - 1].start]);
        old.retain(|(location, _)| !self.released.contains(&location.segment()));
        old.dedup_by_key(|(location, _)| location.segment());
        for (location, frame) in old {
            let found = read(&mut recovered.log, &mut disk, *location);
            assert!(found.unwrap() == *frame, "an old segment has changed");
        }
    }
}

struct Life {
    rng: Rng,
    disk: MemoryDisk,
    model: Model,
    /// The frames that the last crash lost. A real caller tends to append the same ones again,
    /// which lines new groups up with their leftovers.
    lost: Vec<Frame>,
    /// The last frame of this start at which recovery could be told to start.
    next_start: Option<usize>,
    reads: Vec<(FrameRead, Frame)>,
    cut_at_every_step: bool,
}

impl Life {
    fn live(seed: u64, starts: usize, cut_at_every_step: bool) -> Model {
        let mut life = Self {
            rng: Rng::with_seed(seed),
            disk: memory_disk(seed),
            model: Model {
                saves: vec![Save::default()],
                ..Model::default()
            },
            lost: Vec::new(),
            next_start: None,
            reads: Vec::new(),
            cut_at_every_step,
        };
        for _ in 0..starts {
            let mut log = life.start();
            life.work(&mut log);
            if life.rng.bool() {
                life.disk.power_cut()
            } else {
                life.disk.kill()
            }
        }
        life.start();
        life.model
    }

    fn start(&mut self) -> Log {
        let model = &mut self.model;
        let recovered = if self.cut_at_every_step {
            recover(&mut Cutting(&mut self.disk, &|disk| {
                model.check_after_cut(disk)
            }))
        } else {
            recover(&mut self.disk)
        };
        let (frames, saves) = model.check(&recovered);
        self.lost = model
            .frames
            .drain(frames..)
            .rev()
            .map(|(_, frame)| frame)
            .collect();
        model.saves.truncate(saves);
        model.tickets.clear();
        (self.next_start, self.reads) = (None, Vec::new());
        (model.durable_frames, model.durable_saves) = (frames, saves);
        model.check_power_cut(&self.disk);
        recovered.log
    }

    fn work(&mut self, log: &mut Log) {
        let steps = [4, 20, 120][self.rng.usize(..3)];
        let sealing_from = if self.rng.u8(..4) == 0 {
            steps / 2
        } else {
            steps
        };
        for step in 0..steps {
            if step >= sealing_from {
                log.seal();
            } else if self.disk.in_flight() == 0 || self.rng.u8(..4) == 0 {
                self.call(log);
            }
            self.model.note(log);
            requests(log)
                .into_iter()
                .for_each(|request| self.disk.submit(request));
            if self.cut_at_every_step {
                self.model.check_power_cut(&self.disk);
            }
            if step + 1 == steps {
                return;
            }
            if self.rng.u8(..200) == 0 {
                self.disk.fail_next_write();
            }
            if self
                .disk
                .poll()
                .is_some_and(|completion| log.handle_io(completion).is_err())
            {
                return;
            }
            self.model.note(log);
            self.reads.retain(|(reading, frame)| {
                let check = |found| assert!(found == Ok(frame.clone()));
                reading.poll(log).map(check).is_pending()
            });
        }
    }

    fn call(&mut self, log: &mut Log) {
        let Self { rng, model, .. } = self;
        for segment in Vec::from_iter(log.old_segments().filter(|_| rng.bool())) {
            model.released.insert(segment);
            log.release(segment);
        }
        let recent = rng.choice(model.frames.iter().rev().take(12));
        let recent = recent.filter(|(location, _)| !model.released.contains(&location.segment()));
        match (rng.u8(..12), recent) {
            (0..3, _) => {
                let bytes = frame(rng.u64(..), rng.usize(..1900)).encode();
                let start = self.next_start.take();
                match start {
                    Some(start) => log.start_at(model.frames[start].0, bytes.clone()),
                    None => log.save_promises(bytes.clone()),
                }
                let start = start.unwrap_or(model.saves.last().unwrap().start);
                let frames = model.frames.len();
                model.saves.push(Save {
                    bytes,
                    frames,
                    start,
                });
            }
            (3 | 4, _) => {
                let frame = frame(rng.u64(..), [20, 9000][rng.usize(..2)]);
                self.next_start = Some(model.frames.len());
                model.frames.push((log.append_start(&frame), frame));
            }
            (5, Some((location, frame))) => self.reads.push((log.read(*location), frame.clone())),
            _ => {
                for _ in 0..rng.u8(1..4) {
                    let bytes = [20, 20, 700, 700, 5000, 5000, 13_000, 40_000][rng.usize(..8)];
                    let again = self.lost.pop().filter(|_| rng.u8(..4) > 0);
                    let frame = again.unwrap_or_else(|| frame(rng.u64(..), bytes));
                    model.frames.push((log.append(&frame), frame));
                }
            }
        }
        if rng.u8(..4) > 0 {
            log.sync();
        }
    }
}

fn live_lives(seeds: std::ops::Range<u64>, starts: usize, cut_at_every_step: bool) {
    let mut segments_released = 0;
    for seed in seeds.clone() {
        println!("seed {seed}");
        segments_released += Life::live(seed, starts, cut_at_every_step).released.len() as u64;
    }
    assert!(
        segments_released > 4 * (seeds.end - seeds.start),
        "too little was recycled"
    );
}

#[test]
fn a_power_cut_at_any_step_keeps_a_durable_prefix() {
    live_lives(0..6, 8, true);
}

#[test]
fn repeated_crashes_keep_a_durable_prefix() {
    live_lives(100..112, 20, false);
}

#[test]
fn a_power_cut_during_a_repair_spares_the_sound_copy() {
    for seed in 0..40 {
        let disk = &mut memory_disk(seed);
        let promises = frame(seed, 1900).encode();
        let mut log = recover(disk).log;
        log.save_promises(promises.clone());
        commit(&mut log, disk);
        flip_bit(disk, FileName::PROMISES[seed as usize % 2], 80);
        let model = Model {
            saves: vec![Save {
                bytes: promises,
                ..Save::default()
            }],
            durable_saves: 1,
            ..Model::default()
        };
        model.check(&recover(&mut Cutting(disk, &|disk| {
            model.check_after_cut(disk)
        })));
    }
}

#[test]
#[ignore = "takes minutes"]
fn many_more_lives() {
    live_lives(1000..1100, 12, true);
}
