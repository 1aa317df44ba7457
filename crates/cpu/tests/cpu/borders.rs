//! Accesses that share a look-up in the TLB, on both sides of a page border.

use crate::{
    compiled::{best_model, pair, take_trace},
    guest::{CODE, DATA, Guest, Ring, code, initial_state},
};
use tracefan_cpu::{gpr::*, trace::Detail};

const BORDER: u64 = DATA + 0x1000;
const DETAILS: [Option<Detail>; 3] = [None, Some(Detail::Accesses), Some(Detail::Compact)];

/// Runs `steps` steps from the start, with RSP and RSI at `place`, and demands the same of both guests.
fn run_alike(guests: &mut [Guest; 2], place: u64, steps: u64) {
    let mut start = initial_state(best_model(), Ring::User).user;
    start.gpr = std::array::from_fn(|number| number as u64 * steps);
    start.gpr[RSP] = place;
    start.gpr[RSI] = place;
    start.gpr[RDI] = DATA + 256;
    let [interpreted, compiled] = guests.each_mut().map(|guest| {
        guest.cpu.set_user_state(&start);
        let exit = guest.cpu.run_exactly(steps);
        (exit, guest.cpu.state(), take_trace(guest))
    });
    assert_eq!(compiled, interpreted, "{steps} steps at {place:#x}");
    assert!(guests[0].data() == guests[1].data());
}

fn loaded(code: &[u8], detail: Option<Detail>) -> [Guest; 2] {
    let mut guests = pair(best_model(), detail);
    for guest in &mut guests {
        guest.write(CODE, code);
    }
    guests
}

#[test]
fn a_block_at_a_border_is_compiled_once_more_and_runs_alike() {
    let programs: [&[u8]; 4] = [
        code!("2: push rax; push rbx; inc rax; pop rcx; pop rdx; push rdx; pop rbx; jmp 2b"),
        code!("2: inc rax; add [rdi], rax; add [rsi - 16], rax; add [rsi - 8], rbx; jmp 2b"),
        // The flags of the comparison are not stored before the look-up.
        code!("2: cmp rax, rcx; mov rbx, [rsi - 16]; mov [rsi], rax; setb dl; add rax, 77; jmp 2b"),
        code!(
            "2: movups xmm1, [rdi]; paddb xmm1, xmm1; movups [rsi - 24], xmm1; movups [rsi - 8], xmm1; jmp 2b"
        ),
    ];
    for (code, detail) in programs
        .into_iter()
        .flat_map(|it| DETAILS.map(|to| (it, to)))
    {
        let mut guests = loaded(code, detail);
        // Fewer steps than a block may have are run by blocks that are cut, and these would be compiled too.
        let run_long = |guests: &mut [Guest; 2], place| {
            for guest in guests.iter_mut() {
                guest.set(RSP, place).set(RSI, place).set(RDI, DATA + 256);
                guest.cpu.run(1000);
                take_trace(guest);
            }
            guests[1].cpu.compiled_bytes()
        };
        let within_a_page = run_long(&mut guests, BORDER + 256);
        assert_eq!(run_long(&mut guests, BORDER - 256), within_a_page);
        let with_bypass = run_long(&mut guests, BORDER + 8);
        assert!(with_bypass > within_a_page, "{code:02x?}");
        assert_eq!(run_long(&mut guests, BORDER + 8), with_bypass);
        for steps in 100..120 {
            for place in [BORDER + 8, BORDER + 256, BORDER + 4] {
                run_alike(&mut guests, place, steps);
            }
        }
    }
}

/// The loop stores no flags, so those at the fault are from the round before, or else from before the loop.
#[test]
fn a_fault_beyond_a_border_shows_the_flags_of_its_round() {
    let code =
        code!("2: mov rax, [rsi]; mov rbx, [rsi + 8]; add rsi, 0x1000; cmp rdx, rcx; jne 2b");
    let end = DATA + crate::guest::AREA_SIZE as u64;
    for detail in DETAILS {
        let mut guests = loaded(code, detail);
        for place in [end - 8, end - 0x1008, end - 8, end - 0x1008] {
            run_alike(&mut guests, place, 200);
            assert_eq!(guests[1].get(RSI), end - 8);
        }
    }
}
