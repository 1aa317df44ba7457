//! The registers as gdb wants them ("i386 Features" and "Target Description Format" in its manual).
//!
//! One list gives both the description and the values, so that their orders agree.

use gdbstub::arch::{Arch, Registers};
use std::fmt::Write;
use tracefan_arch::{GPR_NAMES, Model, System, UserState};

/// gdb's order of the general registers, as indices of the CPU's.
const GPR_ORDER: [usize; 16] = [0, 3, 1, 2, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];
/// gdb's order of the selectors, each with its index in the CPU's.
const SELECTORS: [(&str, usize); 6] = [
    ("cs", 1),
    ("ss", 2),
    ("ds", 3),
    ("es", 0),
    ("fs", 4),
    ("gs", 5),
];
/// What Linux gives to every 64-bit process.
const USER_SELECTORS: [u16; 6] = [0, 0x33, 0x2b, 0, 0, 0];
/// RF only says that an instruction is tried again, and the kernel's saved flags would differ from the CPU's by it.
const RESUME_FLAG: u64 = 1 << 16;
const FLAGS: [(&str, u8); 11] = [
    ("CF", 0),
    ("PF", 2),
    ("AF", 4),
    ("ZF", 6),
    ("SF", 7),
    ("TF", 8),
    ("IF", 9),
    ("DF", 10),
    ("OF", 11),
    ("AC", 18),
    ("ID", 21),
];
/// The ways to look at an XMM register: a name, the type of an element, and their number.
const LANES: [(&str, &str, u8); 6] = [
    ("v4_float", "ieee_single", 4),
    ("v2_double", "ieee_double", 2),
    ("v16_int8", "int8", 16),
    ("v8_int16", "int16", 8),
    ("v4_int32", "int32", 4),
    ("v2_int64", "int64", 2),
];

pub(super) enum X86 {}

impl Arch for X86 {
    type Usize = u64;
    type Registers = RegisterFile;
    type BreakpointKind = usize;
    type RegId = ();
}

#[derive(Clone, Debug, PartialEq)]
struct Register {
    feature: &'static str,
    name: String,
    kind: &'static str,
    bytes: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct RegisterFile {
    rip: u64,
    registers: Vec<Register>,
    /// The feature to which registers are being added.
    feature: &'static str,
}

impl RegisterFile {
    /// `system` is given for the whole machine, and not for a process.
    pub fn new(model: Model, user: &UserState, system: Option<&System>) -> Self {
        let mut file = Self {
            rip: user.rip,
            ..Self::default()
        };
        file.add_core(
            user,
            system.map_or(USER_SELECTORS, |system| system.selectors),
        );

        file.feature = "org.gnu.gdb.i386.sse";
        for (number, vector) in user.fpu.vectors.iter().enumerate() {
            file.add(format!("xmm{number}"), "vec128", &vector[..16]);
        }
        file.add("mxcsr", "int", &user.fpu.mxcsr.to_le_bytes());

        // gdb takes a target for Linux only if it has this. No system call is ever restarted from here.
        file.feature = "org.gnu.gdb.i386.linux";
        file.add("orig_rax", "int", &u64::MAX.to_le_bytes());

        file.feature = "org.gnu.gdb.i386.segments";
        file.add("fs_base", "int", &user.fs_base.to_le_bytes());
        file.add("gs_base", "int", &user.gs_base.to_le_bytes());

        if model == Model::V3 {
            file.feature = "org.gnu.gdb.i386.avx";
            for (number, vector) in user.fpu.vectors.iter().enumerate() {
                file.add(format!("ymm{number}h"), "uint128", &vector[16..]);
            }
        }
        if let Some(system) = system {
            file.add_system(system);
        }
        file
    }

    fn add(&mut self, name: impl Into<String>, kind: &'static str, bytes: &[u8]) {
        self.registers.push(Register {
            feature: self.feature,
            name: name.into(),
            kind,
            bytes: bytes.into(),
        });
    }

    fn add_core(&mut self, user: &UserState, selectors: [u16; 6]) {
        self.feature = "org.gnu.gdb.i386.core";
        for index in GPR_ORDER {
            let name = GPR_NAMES[index];
            let kind = if matches!(name, "rbp" | "rsp") {
                "data_ptr"
            } else {
                "int64"
            };
            self.add(name, kind, &user.gpr[index].to_le_bytes());
        }
        self.add("rip", "code_ptr", &user.rip.to_le_bytes());
        let flags = (user.rflags & !RESUME_FLAG) as u32;
        self.add("eflags", "flags32", &flags.to_le_bytes());
        for (name, index) in SELECTORS {
            self.add(name, "int32", &u32::from(selectors[index]).to_le_bytes());
        }
        let x87 = &user.fpu.x87;
        for place in 0..8 {
            self.add(format!("st{place}"), "i387_ext", &x87.stack(place));
        }
        let words = [
            ("fctrl", x87.control),
            ("fstat", x87.status),
            ("ftag", x87.tag_word()),
        ];
        // The guest's CPU has no pointers to the last x87 instruction and operand.
        let pointers = ["fiseg", "fioff", "foseg", "fooff", "fop"].map(|name| (name, 0));
        for (name, value) in words.into_iter().chain(pointers) {
            self.add(name, "int", &u32::from(value).to_le_bytes());
        }
    }

    fn add_system(&mut self, system: &System) {
        self.feature = "tracefan.system";
        for (name, value) in [
            ("cr0", system.cr0),
            ("cr2", system.cr2),
            ("cr3", system.cr3),
            ("cr4", system.cr4),
            ("efer", system.efer),
            ("k_gs_base", system.kernel_gs_base),
        ] {
            self.add(name, "uint64", &value.to_le_bytes());
        }
    }

    /// The target description, in XML.
    pub fn description(&self) -> String {
        let mut xml = String::from(
            "<target><architecture>i386:x86-64</architecture><osabi>GNU/Linux</osabi>",
        );
        for feature in self.registers.chunk_by(|a, b| a.feature == b.feature) {
            let _ = write!(xml, r#"<feature name="{}">"#, feature[0].feature);
            let uses = |kind| feature.iter().any(|register| register.kind == kind);
            if uses("flags32") {
                xml += &flags_type();
            }
            if uses("vec128") {
                xml += &vector_type();
            }
            for Register {
                name, kind, bytes, ..
            } in feature
            {
                let bits = 8 * bytes.len();
                let _ = write!(
                    xml,
                    r#"<reg name="{name}" bitsize="{bits}" type="{kind}"/>"#
                );
            }
            xml += "</feature>";
        }
        xml + "</target>"
    }
}

fn flags_type() -> String {
    let fields =
        FLAGS.map(|(name, bit)| format!(r#"<field name="{name}" start="{bit}" end="{bit}"/>"#));
    format!(
        r#"<flags id="flags32" size="4">{}</flags>"#,
        fields.concat()
    )
}

fn vector_type() -> String {
    let vectors = LANES.map(|(name, kind, count)| {
        format!(r#"<vector id="{name}" type="{kind}" count="{count}"/>"#)
    });
    let fields = LANES.map(|(name, ..)| format!(r#"<field name="{name}" type="{name}"/>"#));
    let whole = r#"<field name="uint128" type="uint128"/>"#;
    format!(
        r#"{}<union id="vec128">{}{whole}</union>"#,
        vectors.concat(),
        fields.concat()
    )
}

impl Registers for RegisterFile {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.rip
    }

    fn gdb_serialize(&self, mut write_byte: impl FnMut(Option<u8>)) {
        for &byte in self.registers.iter().flat_map(|register| &register.bytes) {
            write_byte(Some(byte));
        }
    }

    fn gdb_deserialize(&mut self, _: &[u8]) -> Result<(), ()> {
        Err(())
    }
}
