//! Finds the file that the running process has mapped at an address.

use crate::{Live, Memory, btf::Btf};
use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

/// No tree is deeper, and no path has more parts.
const MAX_DEPTH: usize = 128;
pub(crate) const MAX_NAME_BYTES: usize = 255;
/// Twice what Linux lets a process have by default.
const MAX_AREAS: usize = 1 << 17;
/// Two of the types of a maple tree's nodes.
const MAPLE_LEAF: u64 = 1;
const MAPLE_WITH_GAPS: u64 = 3;

#[derive(Debug, PartialEq, Eq)]
pub enum Mapping {
    /// The address is at `offset` in the file.
    File {
        path: PathBuf,
        offset: u64,
    },
    Vdso,
    Anonymous,
}

/// How a process's areas are kept. Each has the offset of its root in `mm_struct`.
enum Tree {
    Maple {
        root: u64,
        ranges: MapleNode,
        gaps: MapleNode,
    },
    /// Before Linux 6.1.
    RedBlack {
        root: u64,
        node: u64,
        left: u64,
        right: u64,
    },
}

#[derive(Clone, Copy)]
struct MapleNode {
    pivots: u64,
    slots: u64,
}

pub(crate) struct MappingLayout {
    tree: Tree,
    mm: u64,
    fs: u64,
    fs_root: u64,
    vdso: u64,
    area_start: u64,
    area_end: u64,
    area_page: u64,
    area_file: u64,
    file_mount: u64,
    file_entry: u64,
    entry_parent: u64,
    entry_name: u64,
    /// Of the `vfsmount` in a `mount`.
    mount_public: u64,
    mount_root: u64,
    mount_parent: u64,
    mount_point: u64,
}

impl MapleNode {
    /// There is one slot more.
    fn pivot_count(self) -> u64 {
        (self.slots.saturating_sub(self.pivots) / 8).min(32)
    }

    /// The entries of the node at `node`, which reaches to the address `last`, each with the last that it covers.
    fn entries(self, memory: &dyn Memory, node: u64, last: u64) -> Option<Vec<(u64, u64)>> {
        let mut entries = Vec::new();
        for index in 0..=self.pivot_count() {
            let pivot = match memory.word(node, self.pivots + 8 * index)? {
                _ if index == self.pivot_count() => last,
                0 if index > 0 => last,
                pivot => pivot,
            };
            entries.push((memory.word(node, self.slots + 8 * index)?, pivot));
            if pivot >= last {
                break;
            }
        }
        Some(entries)
    }
}

/// The address and the type of a maple tree's node. The low byte of a pointer holds the type.
fn maple_node(entry: u64) -> (u64, u64) {
    (entry & !0xff, entry >> 3 & 0xf)
}

impl Tree {
    fn new(btf: &Btf) -> Option<Self> {
        let node = |name| {
            Some(MapleNode {
                pivots: btf.offset(name, "pivot")?,
                slots: btf.offset(name, "slot")?,
            })
        };
        Some(match btf.offset("mm_struct", "mm_mt.ma_root") {
            Some(root) => Self::Maple {
                root,
                ranges: node("maple_range_64")?,
                gaps: node("maple_arange_64")?,
            },
            None => Self::RedBlack {
                root: btf.offset("mm_struct", "mm_rb.rb_node")?,
                node: btf.offset("vm_area_struct", "vm_rb")?,
                left: btf.offset("rb_node", "rb_left")?,
                right: btf.offset("rb_node", "rb_right")?,
            },
        })
    }
}

impl MappingLayout {
    pub fn new(btf: &Btf) -> Option<Self> {
        Some(Self {
            tree: Tree::new(btf)?,
            mm: btf.offset("task_struct", "mm")?,
            fs: btf.offset("task_struct", "fs")?,
            fs_root: btf.offset("fs_struct", "root.dentry")?,
            vdso: btf.offset("mm_struct", "context.vdso")?,
            area_start: btf.offset("vm_area_struct", "vm_start")?,
            area_end: btf.offset("vm_area_struct", "vm_end")?,
            area_page: btf.offset("vm_area_struct", "vm_pgoff")?,
            area_file: btf.offset("vm_area_struct", "vm_file")?,
            file_mount: btf.offset("file", "f_path.mnt")?,
            file_entry: btf.offset("file", "f_path.dentry")?,
            entry_parent: btf.offset("dentry", "d_parent")?,
            entry_name: btf.offset("dentry", "d_name.name")?,
            mount_public: btf.offset("mount", "mnt")?,
            mount_root: btf.offset("mount", "mnt.mnt_root")?,
            mount_parent: btf.offset("mount", "mnt_parent")?,
            mount_point: btf.offset("mount", "mnt_mountpoint")?,
        })
    }

    /// The `vm_area_struct` that holds `address`.
    pub fn area(&self, memory: &dyn Memory, mm: u64, address: u64) -> Option<u64> {
        match self.tree {
            Tree::Maple { root, ranges, gaps } => {
                let mut entry = memory.word(mm, root)?;
                for _ in 0..MAX_DEPTH {
                    let (node, kind) = maple_node(entry);
                    let layout = if kind == MAPLE_WITH_GAPS {
                        gaps
                    } else {
                        ranges
                    };
                    let is_below = |&index: &u64| {
                        let pivot = memory.word(node, layout.pivots + 8 * index);
                        pivot.is_some_and(|pivot| pivot < address && (pivot != 0 || index == 0))
                    };
                    let index = (0..layout.pivot_count()).take_while(is_below).count();
                    entry = memory.word(node, layout.slots + 8 * index as u64)?;
                    if kind == MAPLE_LEAF {
                        return Some(entry);
                    }
                }
            }
            Tree::RedBlack {
                root,
                node,
                left,
                right,
            } => {
                let mut entry = memory.word(mm, root)?;
                for _ in 0..MAX_DEPTH {
                    let area = entry.wrapping_sub(node);
                    entry = match address {
                        _ if address < memory.word(area, self.area_start)? => {
                            memory.word(entry, left)?
                        }
                        _ if address >= memory.word(area, self.area_end)? => {
                            memory.word(entry, right)?
                        }
                        _ => return Some(area),
                    };
                }
            }
        }
        None
    }

    /// Each `vm_area_struct` of an address space, in no particular order.
    pub fn areas(&self, memory: &dyn Memory, mm: u64) -> Option<Vec<u64>> {
        let (Tree::Maple { root, .. } | Tree::RedBlack { root, .. }) = self.tree;
        let mut areas = Vec::new();
        // Each with the last address below it.
        let mut waiting = vec![(memory.word(mm, root)?, u64::MAX)];
        for _ in 0..MAX_AREAS {
            let Some((entry, last)) = waiting.pop() else {
                return Some(areas);
            };
            match self.tree {
                _ if entry == 0 => {}
                Tree::Maple { ranges, gaps, .. } => {
                    let (node, kind) = maple_node(entry);
                    let layout = if kind == MAPLE_WITH_GAPS {
                        gaps
                    } else {
                        ranges
                    };
                    let entries = layout.entries(memory, node, last)?;
                    if kind == MAPLE_LEAF {
                        areas.extend(
                            entries
                                .iter()
                                .map(|&(area, _)| area)
                                .filter(|&area| area != 0),
                        );
                    } else {
                        waiting.extend(entries);
                    }
                }
                Tree::RedBlack {
                    node, left, right, ..
                } => {
                    areas.push(entry.wrapping_sub(node));
                    waiting.push((memory.word(entry, left)?, last));
                    waiting.push((memory.word(entry, right)?, last));
                }
            }
        }
        None
    }

    /// As the task sees it. An overlay may show the file of a layer, whose path is from that layer's root.
    pub fn path(&self, memory: &dyn Memory, task: u64, file: u64) -> Option<PathBuf> {
        let root = memory.word(memory.word(task, self.fs)?, self.fs_root)?;
        let mut mount = memory
            .word(file, self.file_mount)?
            .wrapping_sub(self.mount_public);
        let mut entry = memory.word(file, self.file_entry)?;
        let mut names = Vec::new();
        for _ in 0..MAX_DEPTH {
            let outer = memory.word(mount, self.mount_parent)?;
            let parent = memory.word(entry, self.entry_parent)?;
            let at_top = entry == memory.word(mount, self.mount_root)? || entry == parent;
            // A file that is in no directory, like that of `memfd_create`, has only a name.
            if entry == parent
                && names.is_empty()
                && entry != memory.word(mount, self.mount_root)?
            {
                let name = memory.string(memory.word(entry, self.entry_name)?, MAX_NAME_BYTES)?;
                return Some(OsString::from_vec(name).into());
            }
            if entry == root || at_top && outer == mount {
                return Some(names.into_iter().chain(["/".into()]).rev().collect());
            } else if at_top {
                entry = memory.word(mount, self.mount_point)?;
                mount = outer;
            } else {
                names.push(OsString::from_vec(
                    memory.string(memory.word(entry, self.entry_name)?, MAX_NAME_BYTES)?,
                ));
                entry = parent;
            }
        }
        None
    }
}

impl Live<'_> {
    pub fn mapping_at(&self, address: u64) -> Option<Mapping> {
        let memory = self.memory;
        let layout = self.kernel.mappings.as_ref()?;
        let task = self.task?;
        let mm = memory.word(task, layout.mm)?;
        let area = layout.area(memory, mm, address)?;
        let start = memory.word(area, layout.area_start)?;
        if !(start..memory.word(area, layout.area_end)?).contains(&address) {
            return None;
        }
        Some(match memory.word(area, layout.area_file)? {
            0 if memory.word(mm, layout.vdso)? == start => Mapping::Vdso,
            0 => Mapping::Anonymous,
            file => Mapping::File {
                path: layout.path(memory, task, file)?,
                offset: (memory.word(area, layout.area_page)? << 12)
                    .checked_add(address - start)?,
            },
        })
    }
}
