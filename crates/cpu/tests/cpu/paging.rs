//! Page faults, accessed and dirty bits, and caches that the guest must never notice.

use crate::guest::{CODE, DATA, Guest, ROOT, SPARE, USER_PAGE, code, entry_of, physical, vector};
use tracefan_cpu::{Physical, gpr::*, pte};

const PRESENT: u64 = 1;
const WRITE: u64 = 2;
const USER: u64 = 4;
const RESERVED: u64 = 8;
const FETCH: u64 = 16;

/// Points RBX at `DATA`, and gives that page these bits.
fn with_data_page(mut guest: Guest, bits: u64) -> Guest {
    guest.set_word(entry_of(DATA), physical(DATA) | bits);
    guest.set(RBX, DATA);
    guest
}

#[test]
fn a_page_fault_tells_its_address_and_cause() {
    let read = code!("mov al, [rbx]");
    let write = code!("mov [rbx], al");
    let jump = code!("jmp rbx");
    for (guest, bits, error) in [
        (Guest::kernel(read), 0, 0),
        (Guest::user(read), 0, USER),
        (Guest::user(write), 0, USER | WRITE),
        (Guest::user(code!("inc byte ptr [rbx]")), 0, USER | WRITE),
        (Guest::user(read), pte::PRESENT, USER | PRESENT),
        (
            Guest::user(write),
            pte::PRESENT | pte::USER,
            USER | WRITE | PRESENT,
        ),
        (Guest::kernel(write), pte::PRESENT, WRITE | PRESENT),
        (
            Guest::user(jump),
            USER_PAGE | pte::NO_EXECUTE,
            USER | FETCH | PRESENT,
        ),
        (
            Guest::user(read),
            USER_PAGE | 1 << 45,
            USER | RESERVED | PRESENT,
        ),
    ] {
        assert_eq!(
            with_data_page(guest, bits).page_fault(),
            (DATA, error),
            "entry bits {bits:#x}"
        );
    }
}

#[test]
fn the_kernel_may_write_a_read_only_page_while_wp_is_clear() {
    let mut guest = with_data_page(Guest::kernel(code!("mov byte ptr [rbx], 7")), pte::PRESENT);
    guest.change(|state| state.system.cr0 &= !(1 << 16));
    assert_eq!(guest.finish().word(DATA), 7);
}

#[test]
fn a_non_canonical_address_is_a_protection_fault() {
    assert_eq!(
        Guest::user(code!("mov al, [rbx]"))
            .set(RBX, 1 << 47)
            .run_to_handler(),
        vector::PROTECTION
    );
}

#[test]
fn a_store_that_faults_in_its_second_page_writes_nothing() {
    let mut guest = Guest::user(code!("mov qword ptr [rbx + 0xffc], -1"));
    guest.set_word(entry_of(DATA + 0x1000), 0);
    assert_eq!(
        guest.set(RBX, DATA).page_fault(),
        (DATA + 0x1000, USER | WRITE)
    );
    assert_eq!(guest.word(DATA + 0xff8), 0);
}

fn marks(guest: &Guest, entry: u64) -> u64 {
    guest.word(entry) & (pte::ACCESSED | pte::DIRTY)
}

#[test]
fn a_read_marks_its_page_accessed_only() {
    let mut guest = Guest::user(code!("mov al, [rbx]"));
    guest.set(RBX, DATA).finish();
    assert_eq!(
        [DATA, DATA + 0x1000].map(|page| marks(&guest, entry_of(page))),
        [pte::ACCESSED, 0]
    );
}

#[test]
fn a_write_after_a_read_marks_the_last_level_dirty() {
    let mut guest = Guest::user(code!("mov al, [rbx]; mov [rbx], al"));
    guest.set(RBX, DATA).finish();
    assert_eq!(
        [entry_of(DATA), ROOT].map(|entry| marks(&guest, entry)),
        [pte::ACCESSED | pte::DIRTY, pte::ACCESSED]
    );
}

#[test]
fn marks_that_the_guest_clears_are_set_again_without_a_flush() {
    let mut guest = Guest::kernel(code!(
        "mov [rbx], al; and qword ptr [rsi], ~0x60; mov [rbx], al"
    ));
    guest.set(RBX, DATA).set(RSI, entry_of(DATA)).finish();
    assert_eq!(marks(&guest, entry_of(DATA)), pte::ACCESSED | pte::DIRTY);
}

#[test]
fn a_changed_entry_takes_effect_without_a_flush() {
    let mut guest = Guest::kernel(code!("mov rax, [rbx]; mov [rsi], rdi; mov rcx, [rbx]"));
    guest.set_word(DATA, 1);
    guest.set_word(SPARE, 2);
    guest
        .set(RBX, DATA)
        .set(RSI, entry_of(DATA))
        .set(RDI, SPARE | USER_PAGE)
        .finish();
    assert_eq!([guest.get(RAX), guest.get(RCX)], [1, 2]);
}

#[test]
fn remapping_the_running_code_takes_effect_at_the_next_instruction() {
    let mut guest = Guest::kernel(code!("mov [rsi], rdi; mov eax, 1"));
    guest.write(SPARE, code!("mov [rsi], rdi; mov eax, 2; int3"));
    guest.set(RSI, entry_of(CODE)).set(RDI, SPARE | USER_PAGE);
    assert_eq!(guest.finish().get(RAX), 2);
}

#[test]
fn loading_cr3_switches_the_mappings() {
    let mut guest = Guest::kernel(code!("mov al, [rbx]; mov cr3, rsi; mov al, [rbx]"));
    // The new space shares the first 512 GiB, but not their alias behind them.
    guest.set_word(SPARE, guest.word(ROOT));
    guest.set_word(ROOT + 8, guest.word(ROOT));
    let alias = DATA + (1 << 39);
    assert_eq!(
        guest.set(RBX, alias).set(RSI, SPARE).page_fault(),
        (alias, 0)
    );
    assert_eq!(guest.cpu.root(), Physical(SPARE).frame());
}

#[test]
fn a_store_changes_the_very_next_instruction() {
    for code in [
        code!("mov byte ptr [rip + 1], 2; mov al, 1"),
        code!("mov cl, 2; movd xmm0, ecx; pextrb [rip + 1], xmm0, 0; mov al, 1"),
        code!("lea rdi, [rip + 2f + 1]; mov al, 2; stosb; 2: mov al, 1"),
    ] {
        assert_eq!(Guest::user(code).finish().get(RAX), 2);
    }
}

#[test]
fn a_store_changes_a_block_that_others_are_chained_to() {
    let code = code!(
        "mov ecx, 5; 2: call 3f; inc byte ptr [rip + 3f + 1]; loop 2b; int3; 3: add al, 1; ret"
    );
    assert_eq!(Guest::user(code).finish().get(RAX), 1 + 2 + 3 + 4 + 5);
}

/// `mov eax, 0x11223344`, with its last two bytes in the second page.
fn straddling() -> Guest {
    let mut guest = Guest::user(code!("nop; jmp rbx"));
    guest.write(CODE + 0xffc, code!("nop; mov eax, 0x11223344; int3"));
    guest.set(RBX, CODE + 0xffc);
    guest
}

#[test]
fn an_instruction_may_straddle_two_frames() {
    assert_eq!(straddling().finish().get(RAX), 0x1122_3344);
}

#[test]
fn a_straddling_instruction_faults_at_its_second_page() {
    let mut guest = straddling();
    guest.set_word(entry_of(CODE + 0x1000), 0);
    assert_eq!(guest.page_fault(), (CODE + 0x1000, USER | FETCH));
    assert_eq!(guest.stack::<2>()[1], CODE + 0xffd);
}

#[test]
fn a_straddling_instruction_follows_its_second_page() {
    let overwrite = |guest: &mut Guest| guest.write(CODE + 0x1000, &[0x66, 0x55]);
    let remap = |guest: &mut Guest| {
        guest.write(SPARE, &[0x66, 0x55, 0xcc]);
        guest.set_word(entry_of(CODE + 0x1000), SPARE | USER_PAGE);
    };
    for change in [overwrite, remap] {
        let mut guest = straddling();
        let start = guest.cpu.user_state();
        guest.cpu.run_exactly(4);
        change(&mut guest);
        guest.cpu.set_user_state(&start);
        assert_eq!(guest.finish().get(RAX), 0x5566_3344);
    }
}

#[test]
fn usage_names_the_frames_that_were_read_and_written() {
    let mut guest = Guest::user(code!("mov al, [rbx]; mov [rbx + 0x1000], al"));
    guest.set(RBX, DATA).cpu.take_usage();
    let usage = guest.finish().cpu.take_usage();
    let frames = [CODE, DATA, DATA + 0x1000, SPARE].map(|page| Physical(physical(page)).frame());
    assert_eq!(
        frames.map(|frame| usage.touched.contains(frame)),
        [true, true, true, false]
    );
    assert_eq!(
        frames.map(|frame| usage.written.contains(frame)),
        [false, false, true, false]
    );
}

#[test]
fn user_mode_reports_its_pages_again_once_they_are_forgotten() {
    use tracefan_cpu::Change;
    let mut guest = Guest::user(code!(
        "2: mov [rbx], eax; jmp 3f; 3: push rax; pop rax; jmp 2b"
    ));
    guest.set(tracefan_cpu::gpr::RBX, DATA);
    let mut written_pages = |prepare: fn(&mut tracefan_cpu::Cpu)| {
        let mut changes = Vec::new();
        guest.cpu.take_changes(&mut Vec::new());
        prepare(&mut guest.cpu);
        guest.cpu.run_exactly(1000);
        guest.cpu.take_changes(&mut changes);
        let pages = changes.into_iter().filter_map(|change| match change {
            Change::Used {
                address,
                writes: true,
                ..
            } => Some(address.page().0),
            _ => None,
        });
        Vec::from_iter(pages.collect::<std::collections::BTreeSet<_>>())
    };
    assert_eq!(written_pages(|_| {}), [DATA, DATA + 0x1000]);
    assert_eq!(written_pages(|_| {}), [0; 0]);
    assert_eq!(
        written_pages(|cpu| cpu.forget_user_translations()),
        [DATA, DATA + 0x1000]
    );
    let unwanted = written_pages(|cpu| {
        cpu.forget_user_translations();
        cpu.keep_user_translations();
    });
    assert_eq!(unwanted, [0; 0]);
}

#[test]
fn a_table_that_is_overwritten_whole_takes_its_translations_along() {
    use tracefan_cpu::gpr::{RBX, RDI, RSP};
    let mut guest = Guest::kernel(code!(
        "mov eax, [rbx]; xor eax, eax; mov ecx, 2; rep stosq; mov eax, [rbx]"
    ));
    guest
        .set(RBX, DATA)
        .set(RDI, entry_of(DATA))
        .set(RSP, crate::guest::KERNEL_STACK);
    assert_eq!(guest.page_fault().0, DATA);
}
