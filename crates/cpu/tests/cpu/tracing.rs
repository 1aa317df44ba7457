//! What a traced CPU writes down.

use crate::guest::{
    CODE, DATA, Guest, ROOT, Ring, USER_PAGE, code, entry_of, handler, host_has, physical, vector,
};
use tracefan_cpu::{
    Model, Physical,
    gpr::*,
    trace::{Access, AccessKind::*, Detail, InterruptKind, Record},
};

struct Trace {
    records: Vec<Record>,
    /// The addresses of the user instructions that ran.
    instructions: Vec<u64>,
    /// Those in the data area.
    accesses: Vec<Access>,
}

/// Runs to the end, with RBX at `DATA`.
fn trace(guest: &mut Guest) -> Trace {
    guest.set(RBX, DATA).cpu.start_tracing(Detail::Accesses);
    guest.finish().cpu.drain_trace(|batch| {
        let runs = batch
            .buffer
            .records
            .iter()
            .filter_map(|record| match *record {
                Record::Run {
                    block,
                    instructions,
                    ..
                } => Some((&batch.code[block as usize], instructions)),
                _ => None,
            });
        let instructions = runs
            .filter(|(code, _)| code.user)
            .flat_map(|(code, count)| (0..count.into()).map(|index| code.address_of(index).0))
            .collect();
        let accesses = batch
            .buffer
            .accesses
            .iter()
            .filter(|access| access.address.0 >= DATA)
            .copied()
            .collect();
        Trace {
            records: batch.buffer.records.clone(),
            instructions,
            accesses,
        }
    })
}

#[test]
fn a_trace_starts_with_the_address_space() {
    assert_eq!(
        trace(&mut Guest::user(&[])).records[0],
        Record::AddressSpace {
            root: Physical(ROOT).frame()
        }
    );
}

#[test]
fn every_instruction_that_ran_appears_in_order() {
    let trace = trace(&mut Guest::user(code!("mov cl, 2; 2: nop; loop 2b")));
    assert_eq!(
        trace.instructions,
        [0, 2, 3, 2, 3, 5].map(|offset| CODE + offset)
    );
}

#[test]
fn each_memory_operand_is_one_access_of_its_size() {
    let code =
        code!("mov al, [rbx]; add [rbx + 0xffe], eax; fstp tbyte ptr [rbx + 0x1000]; fxsave [rbx]");
    let accesses: Vec<_> = (trace(&mut Guest::user(code)).accesses.iter())
        .map(
            |&Access {
                 address,
                 physical,
                 shape,
             }| {
                (
                    address.0,
                    physical.0,
                    shape.size,
                    shape.kind,
                    shape.instruction,
                )
            },
        )
        .collect();
    let expected = [
        (0, 1, Read, 1),
        (0xffe, 4, Modify, 2),
        (0x1000, 10, Write, 3),
        (0, 512, Write, 4),
    ]
    .map(|(offset, size, kind, instruction)| {
        (
            DATA + offset,
            physical(DATA + offset),
            size,
            kind,
            instruction,
        )
    });
    assert_eq!(accesses, expected);
}

#[test]
fn a_masked_move_is_one_access_over_its_selected_elements() {
    if host_has(Model::V3) {
        let code =
            code!("vpcmpeqd xmm0, xmm0, xmm0; vpslldq xmm0, xmm0, 4; vmaskmovps [rbx], ymm0, ymm1");
        let trace = trace(&mut Guest::with_code(Model::V3, Ring::User, code));
        let accesses: Vec<_> = trace
            .accesses
            .iter()
            .map(|access| (access.address.0, access.shape.size))
            .collect();
        assert_eq!(accesses, [(DATA + 4, 12)]);
    }
}

#[test]
fn an_instruction_that_faults_and_runs_again_appears_once() {
    let mut guest = Guest::user(code!("nop; push qword ptr [rbx]"));
    guest.set_word(entry_of(DATA + 0x1000), 0);
    guest.write(
        handler(vector::PAGE),
        code!("mov [rsi], rdi; add rsp, 8; iretq"),
    );
    guest
        .set(RSI, entry_of(DATA + 0x1000))
        .set(RDI, physical(DATA + 0x1000) | USER_PAGE);
    let trace = trace(&mut guest);
    assert_eq!(trace.instructions, [CODE, CODE + 1, CODE + 3]);
    assert_eq!(
        trace
            .accesses
            .iter()
            .map(|access| access.shape.kind)
            .collect::<Vec<_>>(),
        [Read, Write]
    );
    let is_page_fault = |record: &&Record| {
        matches!(
            record,
            Record::Interrupt {
                vector: vector::PAGE,
                kind: InterruptKind::Exception,
                ..
            }
        )
    };
    assert_eq!(trace.records.iter().filter(is_page_fault).count(), 1);
}

#[test]
fn a_repeated_instruction_has_a_record_for_each_page() {
    let trace = trace(
        Guest::user(code!("rep stosd"))
            .set(RDI, DATA + 0xff8)
            .set(RCX, 5),
    );
    let parts = trace.records.iter().filter_map(|record| match *record {
        Record::Repeat {
            iterations,
            finished,
            ..
        } => Some((iterations, finished)),
        _ => None,
    });
    assert_eq!(parts.collect::<Vec<_>>(), [(2, false), (3, true)]);
}

#[test]
fn values_are_those_read_and_written_in_order() {
    let mut guest = Guest::user(code!(
        "mov word ptr [rbx + 0xfff], 0x0201; add byte ptr [rbx + 0xfff], 4; movd xmm0, [rbx + 0xffe]",
        "lea rsi, [rbx + 0xfff]; lea rdi, [rbx + 8]; mov ecx, 2; rep movsb",
        "std; dec rdi; mov al, 5; mov cl, 9; repne scasb",
    ));
    guest.set(RBX, DATA).cpu.start_tracing(Detail::Values);
    guest.cpu.run_exactly(13);
    let values = guest.cpu.drain_trace(|batch| batch.buffer.values.clone());
    assert_eq!(
        values,
        [&[1, 2][..], &[1, 5], &[0, 5, 2, 0], &[5, 5, 2, 2], &[2, 5]].concat()
    );
}

#[test]
fn an_instruction_that_faults_leaves_no_values() {
    let mut guest = Guest::user(code!("mov byte ptr [rbx], 7; mov rsi, rbx; movsb"));
    guest.set(RBX, DATA).cpu.start_tracing(Detail::Values);
    guest.cpu.run(100);
    assert_eq!(
        guest.cpu.drain_trace(|batch| batch.buffer.values.clone()),
        [7]
    );
}

#[test]
fn a_compact_trace_follows_a_page_from_frame_to_frame_whether_or_not_code_is_compiled() {
    let code = code!(
        "2: xor qword ptr [rsi], 0x1000; mov al, [rbx]; jmp 3f; 3: mov cl, [rbx + 1]; jmp 2b"
    );
    let settings = [
        (Detail::Accesses, u64::MAX),
        (Detail::Compact, u64::MAX),
        (Detail::Compact, 0),
    ];
    let mut guests = settings.map(|(detail, entries)| {
        let mut guest = Guest::kernel(code);
        guest.set(RSI, entry_of(DATA)).set(RBX, DATA);
        guest.cpu.compile_after(entries);
        guest.cpu.start_tracing(detail);
        guest
    });
    for _ in 0..20 {
        let [expected, interpreted, compiled] = guests.each_mut().map(|guest| {
            guest.cpu.run_exactly(5000);
            let accesses = guest.cpu.expanded_trace().accesses;
            let remaps = guest
                .cpu
                .drain_trace(|batch| batch.buffer.compact.remaps.len());
            assert!(remaps < 6000, "they pile up");
            accesses
        });
        assert_ne!(expected[1].physical, expected[4].physical);
        assert!(interpreted == expected && compiled == expected);
    }
}
