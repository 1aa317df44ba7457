//! An input that is answered within a run looks as it would at an exit.

use crate::guest::{CODE, DATA, Guest, code};
use tracefan_cpu::{Answers, Exit, Glimpse, Input, Virtual, gpr::*};

type Seen = (Input, u64, Virtual, [u64; 16]);

/// Answers every input but each `declines`th with its number.
struct Counting {
    seen: Vec<Seen>,
    declines: usize,
}

impl Counting {
    fn note(&mut self, input: Input, steps: u64, cpu: Glimpse) -> u64 {
        self.seen.push((input, steps, cpu.rip, *cpu.gpr));
        self.seen.len() as u64
    }
}

impl Answers for Counting {
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64> {
        (!(self.seen.len() + 1).is_multiple_of(self.declines)).then(|| self.note(input, steps, cpu))
    }
}

#[test]
fn answers_and_exits_see_the_same_and_lead_to_the_same() {
    let run = |declines| {
        let mut guest = Guest::user(code!(
            "2: inc ebx; rdtsc; add rsi, rax; syscall; dec ebp; jnz 2b; mov [0], eax"
        ));
        guest.write(
            CODE + 0x1000,
            code!("rdtscp; add rdi, rax; mov rcx, r8; sysretq"),
        );
        guest.change(|state| state.system.lstar = CODE + 0x1000);
        guest.set(RBP, 100).set(8, CODE + 9).set(RSP, DATA);
        let mut answers = Counting {
            seen: Vec::new(),
            declines,
        };
        let mut exits = 0;
        while let Exit::Input(input) = guest.cpu.run_with(100_000, &mut answers) {
            let value = answers.note(input, guest.cpu.steps(), guest.cpu.glimpse());
            guest.cpu.answer(value);
            exits += 1;
        }
        (exits, (answers.seen, guest.cpu.state(), guest.cpu.steps()))
    };
    let (exits, by_exits) = run(1);
    assert_eq!(exits, 301);
    assert_eq!(run(7), (43, by_exits.clone()));
    assert_eq!(run(usize::MAX), (0, by_exits));
}
