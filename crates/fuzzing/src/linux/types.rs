//! The BTF of the small Linux (`Documentation/bpf/btf.rst`).

/// Each member is a word, or `name:type` for one of the structures before it.
const STRUCTURES: [(&str, &str); 20] = [
    ("path", "mnt dentry"),
    ("qstr", "name"),
    ("dentry", "d_parent d_name:qstr"),
    ("vfsmount", "mnt_root"),
    ("mount", "mnt:vfsmount mnt_parent mnt_mountpoint"),
    ("file", "f_path:path"),
    ("fs_struct", "root:path"),
    ("rb_node", "rb_left rb_right"),
    ("rb_root", "rb_node"),
    (
        "vm_area_struct",
        "vm_rb:rb_node vm_start vm_end vm_pgoff vm_file",
    ),
    ("maple_tree", "ma_root"),
    ("maple_range_64", "pivot slot"),
    ("maple_arange_64", "pivot slot"),
    ("mm_context", "vdso"),
    ("mm_struct", "context:mm_context TREE"),
    ("task_struct", "pid tgid group_leader mm fs comm"),
    ("mod_kallsyms", "symtab num_symtab strtab"),
    ("module", "list kallsyms"),
    ("kmem_cache", "list"),
    ("page", "compound_head slab_cache"),
];

pub fn btf(has_maple_trees: bool) -> Vec<u8> {
    const INTEGER: u32 = 1 << 24;
    const STRUCTURE: u32 = 4 << 24;
    const MAGIC_AND_VERSION: u32 = 0x1_eb9f;
    let tree = if has_maple_trees {
        "mm_mt:maple_tree"
    } else {
        "mm_rb:rb_root"
    };
    let mut strings = vec![0];
    let mut intern = |name: &str| {
        let at = strings.len() as u32;
        strings.extend(name.bytes().chain([0]));
        at
    };
    // The name and the size of each type, from number 1 on.
    let mut known = vec![("word", 8)];
    let mut words = vec![intern("word"), INTEGER, 8, 64];
    for (name, members) in STRUCTURES {
        let members = members.replace("TREE", tree);
        let mut described = Vec::new();
        let mut size = 0;
        for member in members.split(' ') {
            let (member, kind) = member.split_once(':').unwrap_or((member, "word"));
            let index = known.iter().position(|&(it, _)| it == kind).unwrap();
            described.push([intern(member), index as u32 + 1, 8 * size]);
            size += known[index].1;
        }
        words.extend([intern(name), STRUCTURE | described.len() as u32, size]);
        words.extend(described.as_flattened());
        known.push((name, size));
    }
    let len = 4 * words.len() as u32;
    let header = [MAGIC_AND_VERSION, 24, 0, len, len, strings.len() as u32];
    let words = header.into_iter().chain(words);
    words.flat_map(u32::to_le_bytes).chain(strings).collect()
}
