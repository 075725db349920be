//! The pages of runs, decoded, and a cache of those that searches look at.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use bytes::Bytes;

use crate::layout::{FileName, PAGE_PAYLOAD_BYTES, page};
use crate::{Damage, Extent, FileId, Log};

pub(super) const EXTENTS_PER_PAGE: usize = PAGE_PAYLOAD_BYTES / Extent::BYTES;

/// About 2 MiB.
const CACHE_PAGES_MAX: usize = 512;

/// Extents in order. A page with none is damaged.
pub(super) type Page = Rc<[Extent]>;

#[derive(Debug, Default)]
pub(super) struct Pages {
    /// Each with whether it was used since it last came up for eviction.
    cache: BTreeMap<(FileId, u32), (Page, bool)>,
    clock: VecDeque<(FileId, u32)>,
    damaged_runs: BTreeSet<FileId>,
    unreported: VecDeque<Damage>,
}

impl Pages {
    pub fn get(&mut self, run: FileId, number: u32) -> Option<Page> {
        let (page, used) = self.cache.get_mut(&(run, number))?;
        *used = true;
        Some(page.clone())
    }

    pub fn keep(&mut self, run: FileId, number: u32, page: Page) {
        while self.cache.len() >= CACHE_PAGES_MAX
            && let Some(key) = self.clock.pop_front()
        {
            match self.cache.get_mut(&key) {
                Some((_, used @ true)) => {
                    *used = false;
                    self.clock.push_back(key);
                }
                _ => drop(self.cache.remove(&key)),
            }
        }
        if self.cache.insert((run, number), (page, false)).is_none() {
            self.clock.push_back((run, number));
        }
    }

    pub fn forget(&mut self, run: FileId) {
        self.cache.retain(|(id, _), _| *id != run);
        self.clock.retain(|(id, _)| *id != run);
        self.damaged_runs.remove(&run);
    }

    pub fn decode(
        &mut self,
        log: &Log,
        run: FileId,
        number: u32,
        payload: Result<Bytes, Damage>,
    ) -> Page {
        let page = payload.and_then(|payload| {
            decode(&payload).ok_or_else(|| {
                let (file, offset) = (FileName::Pages(run), page::offset_of(number));
                log.config().damage(file, offset, "a page makes no sense")
            })
        });
        page.unwrap_or_else(|damage| {
            if self.damaged_runs.insert(run) {
                self.unreported.push_back(damage);
            }
            Page::default()
        })
    }

    pub fn take_damage(&mut self) -> Option<Damage> {
        self.unreported.pop_front()
    }

    /// Whether one of the runs is known to have a damaged page.
    pub fn has_damage(&self) -> bool {
        !self.damaged_runs.is_empty()
    }
}

fn decode(payload: &[u8]) -> Option<Page> {
    let (entries @ [_, ..], []) = payload.as_chunks() else {
        return None;
    };
    let page: Page = entries.iter().map(Extent::decode).collect::<Option<_>>()?;
    page.is_sorted_by_key(|extent| (extent.appended.stream, extent.appended.end))
        .then_some(page)
}
