//! The stream index on a damaged or full disk.

use rota_wire::protocol::StreamId;

use super::faults::declare_full;
use super::index::{Rig, START};
use super::*;
use crate::index::INDEX_RUNS_MAX;
use crate::layout::page::offset_of;
use crate::{Bound, Cursor, Index, StoredFile};

const EXTENTS_PER_PAGE: usize = 56;

/// One run of so many pages.
fn rig_with(disk: &mut dyn Disk, pages: usize) -> (Rig<'_>, FileName) {
    let mut rig = Rig::new(disk);
    rig.append(0, pages * EXTENTS_PER_PAGE);
    rig.flush();
    let file = FileName::Pages(rig.index.runs()[0].id);
    (rig, file)
}

#[test]
fn damaged_pages_cost_only_their_own_extents() {
    for seed in 0..30 {
        let (disk, mut rng) = (&mut memory_disk(seed), fastrand::Rng::with_seed(seed));
        let (mut rig, file) = rig_with(disk, 40);
        let (all, mut damaged) = (Vec::from_iter(rig.model.clone()), BTreeSet::new());
        for _ in 0..rng.u8(1..5) {
            let start = [0, 20, 39, rng.usize(..40)][rng.usize(..4)];
            damaged.extend(start..40.min(start + [1, 1, 2, 9][rng.usize(..4)]));
        }
        for &page in &damaged {
            flip_bit(rig.disk, file, offset_of(page as u32) + rng.u64(..BLOCK));
            for (key, _) in &all[page * EXTENTS_PER_PAGE..][..EXTENTS_PER_PAGE] {
                rig.model.remove(key);
            }
        }
        for (_, extent) in all.iter().step_by(37) {
            let bound = Bound::Offset(StreamId(0), extent.appended.first());
            let found = rig.peek(&mut Cursor::new(bound));
            rig.check(bound, found);
        }
        rig.assert_holds_the_model();
        assert!(
            rig.index
                .take_damage()
                .unwrap()
                .path
                .ends_with(file.to_string())
        );

        rig.settle();
        assert!(!files(rig.disk).contains(&file), "the run is rewritten");
        rig.assert_holds_the_model();
        assert_eq!(rig.index.take_damage(), None);
    }
}

#[test]
fn a_run_that_vanishes_is_passed_in_a_few_reads() {
    let disk = &mut memory_disk(1);
    let (mut rig, file) = rig_with(disk, 640);
    rig.model.clear();
    rig.append(1, 10);
    rig.flush();
    remove(rig.disk, file);
    rig.assert_holds_the_model();
    assert!(rig.reads < 640 / 64 + 25, "{} reads", rig.reads);
    assert_eq!(rig.index.take_damage().unwrap().problem, "it is missing");

    let runs = rig.index.runs().repeat(2);
    rig.index = Index::new(runs, |id| FileName::Pages(id) != file);
    assert_eq!(rig.index.runs().len(), 1);
    rig.assert_holds_the_model();
}

#[test]
fn each_damaged_run_is_reported() {
    let disk = &mut memory_disk(1);
    let (mut rig, _) = rig_with(disk, 1);
    rig.append(1, 10);
    rig.flush();
    for run in rig.index.runs() {
        flip_bit(rig.disk, FileName::Pages(run.id), offset_of(0));
    }
    assert_eq!(rig.peek(&mut Cursor::new(START)), None);
    assert_eq!(std::iter::from_fn(|| rig.index.take_damage()).count(), 2);
}

#[test]
fn a_repair_that_a_full_disk_interrupts_is_taken_up_again() {
    let disk = &mut memory_disk(1);
    let (mut rig, file) = rig_with(disk, 300);
    flip_bit(rig.disk, file, offset_of(0));
    rig.peek(&mut Cursor::new(START));
    rig.index.take_damage().unwrap();
    assert!(rig.index.step(&mut rig.log, &|_| false), "a merge starts");
    declare_full(&mut rig.log, rig.disk);
    rig.settle();
    assert!(files(rig.disk).contains(&file));

    rig.log.retry_space();
    run(&mut rig.log, rig.disk);
    rig.settle();
    assert_eq!(rig.index.runs()[0].pages, 299);
}

#[test]
fn a_full_disk_with_many_large_runs_still_takes_small_flushes() {
    let disk = &mut memory_disk(1);
    let mut rig = Rig::new(disk);
    declare_full(&mut rig.log, rig.disk);
    // No merge may touch them, so they need no files.
    let large = (0..INDEX_RUNS_MAX as u64 - 2).map(|number| StoredFile {
        id: crate::FileId {
            kind: crate::FileKind::Index,
            number,
        },
        pages: 600,
    });
    rig.index = Index::new(large.collect(), |_| true);
    for _ in 0..10 {
        rig.append(0, 10);
        rig.flush();
    }
    assert_eq!(rig.index.take_damage(), None);
}
