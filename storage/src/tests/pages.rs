//! Files of pages.

use super::*;
use crate::layout::page::offset_of;
use crate::{FileId, FileKind, PAGE_PAYLOAD_BYTES, StoredFile};

on_every_disk!(
    pages_come_back_as_they_were_written,
    a_page_that_is_changed_or_misplaced_is_damage,
    a_removal_waits_for_earlier_reads,
);

fn content(bytes: usize) -> Bytes {
    frame(bytes as u64, bytes).blobs[0].bytes().clone()
}

fn store(log: &mut Log, disk: &mut dyn Disk, bytes: &[u8]) -> StoredFile {
    let id = log.start_file(FileKind::Snapshot);
    for piece in bytes.chunks(70 * PAGE_PAYLOAD_BYTES) {
        log.write_file(id, piece);
        run(log, disk);
    }
    assert_eq!(log.finish_file(id), None);
    run(log, disk);
    log.finish_file(id).unwrap()
}

fn read_all(log: &mut Log, disk: &mut dyn Disk, file: StoredFile) -> Vec<Result<Bytes, Damage>> {
    let reading = log.read_pages(file.id, 0..file.pages);
    run(log, disk);
    ready(reading.poll(log))
}

fn pages_come_back_as_they_were_written(disk: &mut dyn Disk) {
    let mut ids = BTreeSet::<FileId>::new();
    for bytes in [1, PAGE_PAYLOAD_BYTES, PAGE_PAYLOAD_BYTES + 1, 600_000] {
        let (mut log, content) = (recover(disk).log, content(bytes));
        assert!(log.files().eq(ids.iter().copied()));
        let file = store(&mut log, disk, &content);
        assert!(ids.insert(file.id), "a name is used twice");
        let pages = read_all(&mut log, disk, file)
            .into_iter()
            .map(Result::unwrap);
        assert!(pages.eq(content.chunks(PAGE_PAYLOAD_BYTES)));
        let mut recovery = Recovery::start(disk, config()).unwrap();
        assert!(
            recovery
                .read_pages(file.id, 0..file.pages)
                .unwrap()
                .concat()
                == content
        );
        let beyond = recovery.read_pages(file.id, 0..file.pages + 1).unwrap_err();
        assert!(
            beyond.to_string().contains("ends within a page"),
            "{beyond}"
        );
    }
}

fn a_page_that_is_changed_or_misplaced_is_damage(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let [stored, twin] = [(); 2].map(|()| store(&mut log, disk, &[7; 6 * PAGE_PAYLOAD_BYTES + 9]));
    let file = FileName::Pages(stored.id);
    // The checksum, the length, a neighbour's copy, the same page of another file, the padding.
    for (page, offset) in [(1, 0), (2, 4), (6, 4000)] {
        flip_bit(disk, file, offset_of(page) + offset);
    }
    for (page, from, number) in [(3, stored, 0), (4, twin, 4)] {
        let copy = block(disk, FileName::Pages(from.id), offset_of(number));
        act(disk, Action::Write(file, offset_of(page)), copy);
    }
    let damaged = read_all(&mut log, disk, stored)
        .into_iter()
        .filter_map(Result::err);
    assert!(
        damaged
            .map(|damage| damage.offset)
            .eq([1, 2, 3, 4, 6].map(offset_of))
    );
}

fn a_removal_waits_for_earlier_reads(disk: &mut dyn Disk) {
    let mut log = recover(disk).log;
    let file = store(&mut log, disk, b"page");
    let reading = log.read_pages(file.id, 0..1);
    log.remove_file(file.id);
    let [request] = requests(&mut log).try_into().unwrap();
    disk.submit(request);
    log.handle_io(disk.wait()).unwrap();
    assert_eq!(ready(reading.poll(&log)), [Ok("page".into())]);
    assert!(read_all(&mut log, disk, file)[0].is_err());
    assert!(!files(disk).contains(&FileName::Pages(file.id)));
}

#[test]
fn a_file_may_be_given_up_at_any_step() {
    for steps in 0..6 {
        let disk = &mut memory_disk(steps);
        let mut log = recover(disk).log;
        let id = log.start_file(FileKind::Index);
        log.write_file(id, &content(1 << 20));
        assert!(!log.file_has_room(id));
        log.finish_file(id);
        for _ in 0..steps {
            disk.poll()
                .into_iter()
                .for_each(|done| log.handle_io(done).unwrap());
            requests(&mut log)
                .into_iter()
                .for_each(|request| disk.submit(request));
        }
        log.remove_file(id);
        disk.poll()
            .into_iter()
            .for_each(|done| log.handle_io(done).unwrap());
        run(&mut log, disk);
        assert_eq!((log.files().count(), files(disk).len()), (0, 3));
    }
}

#[test]
fn a_power_cut_leaves_no_wrong_page_and_spares_a_finished_file() {
    let content = content(600_000);
    let pages = Vec::from_iter(content.chunks(PAGE_PAYLOAD_BYTES));
    let sound_pages = |mut cut: MemoryDisk| {
        let mut log = recover(&mut cut).log;
        let id = log.files().next();
        let file = id.map(|id| StoredFile {
            id,
            pages: pages.len() as u32,
        });
        let found = file.map_or(Vec::new(), |file| read_all(&mut log, &mut cut, file));
        let sound = found
            .iter()
            .zip(&pages)
            .filter_map(|(found, page)| Some((found.as_ref().ok()?, page)));
        sound
            .inspect(|(found, page)| assert!(found == *page))
            .count()
    };
    for seed in 0..12 {
        let mut disk = memory_disk(seed);
        let mut log = recover(&mut disk).log;
        let check = |cut| _ = sound_pages(cut);
        store(&mut log, &mut Cutting(&mut disk, &check), &content);
        disk.power_cut();
        assert_eq!(sound_pages(disk), pages.len());
    }
}
