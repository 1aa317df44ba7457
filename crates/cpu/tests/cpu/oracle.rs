//! Runs a case on the host CPU, at the addresses that it has in the guest.
//!
//! Every case ends in an exception, if only at the `int3` behind it, and the signal tells the state.

use crate::{
    case::{Case, Ending, GS_BASE},
    guest::{AREA_SIZE, CODE, DATA},
};
use libc::{c_int, c_void};
use std::{
    arch::{asm, naked_asm},
    cell::Cell,
    mem::offset_of,
    ptr,
    sync::{Mutex, MutexGuard, Once, PoisonError},
};
use tracefan_cpu::{Fpu, Model, UserState};

/// Inaccessible memory around the code and data, which catches the accesses that miss them.
const GUARD: u64 = 0x10_0000;
const SIGNAL_STACK_SIZE: usize = 1 << 16;
const ARCH_SET_GS: c_int = 0x1001;

/// The places of the general registers in a signal's context.
const SAVED_GPR: [c_int; 16] = {
    use libc::*;
    [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9,
        REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
    ]
};

#[repr(C, align(64))]
struct Context {
    xsave: [u8; 4096],
    gpr: [u64; 16],
    /// RIP, CS, RFLAGS, RSP and SS.
    frame: [u64; 5],
    host_rsp: u64,
    host_rip: u64,
    at_signal: [i64; 23],
}

thread_local! {
    static RUNNING: Cell<*mut Context> = const { Cell::new(ptr::null_mut()) };
}

/// Loads all registers from `context`, and returns once [`on_signal`] sends the thread back.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(context: *mut Context) {
    naked_asm!(
        ".irp register, rbx, rbp, r12, r13, r14, r15, rdi",
        "push \\register",
        ".endr",
        "mov [rdi + {host_rsp}], rsp",
        "lea rax, [rip + 2f]",
        "mov [rdi + {host_rip}], rax",
        "mov word ptr [rdi + {frame} + 8], cs",
        "mov word ptr [rdi + {frame} + 32], ss",
        "mov eax, 7",
        "xor edx, edx",
        "xrstor64 [rdi]",
        "lea rsp, [rdi + {gpr}]",
        // The first RBP stands for RSP, which `iretq` loads.
        ".irp register, rax, rcx, rdx, rbx, rbp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
        "pop \\register",
        ".endr",
        "iretq",
        "2:",
        "pop rdi",
        "mov eax, 7",
        "xor edx, edx",
        "xsave64 [rdi]",
        "fninit",
        "push 0x1f80",
        "ldmxcsr [rsp]",
        ".irp register, rax, r15, r14, r13, r12, rbp, rbx",
        "pop \\register",
        ".endr",
        "ret",
        gpr = const offset_of!(Context, gpr),
        frame = const offset_of!(Context, frame),
        host_rsp = const offset_of!(Context, host_rsp),
        host_rip = const offset_of!(Context, host_rip),
    )
}

extern "C" fn on_signal(signal: c_int, _: *mut libc::siginfo_t, interrupted: *mut c_void) {
    // SAFETY: the kernel passes a `ucontext_t`, and `RUNNING` is null or the context of the running case.
    let (saved, context) = unsafe {
        (
            &mut (*interrupted.cast::<libc::ucontext_t>()).uc_mcontext.gregs,
            RUNNING.replace(ptr::null_mut()).as_mut(),
        )
    };
    let Some(context) = context else {
        // SAFETY: a real crash, which now repeats and ends the process.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
        return;
    };
    context.at_signal = *saved;
    saved[libc::REG_RSP as usize] = context.host_rsp as i64;
    saved[libc::REG_RIP as usize] = context.host_rip as i64;
    saved[libc::REG_EFL as usize] = 0x202;
}

fn set_up_process() {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    let start = (CODE - GUARD) as *mut c_void;
    let size = (DATA - CODE + 2 * GUARD) as usize;
    // SAFETY: the mapping replaces nothing, and the handler leaves other crashes as they were.
    unsafe {
        assert_eq!(
            libc::mmap(start, size, libc::PROT_NONE, flags, -1, 0),
            start
        );
        for (area, extra) in [(CODE, libc::PROT_EXEC), (DATA, 0)] {
            assert_eq!(
                libc::mprotect(
                    area as _,
                    AREA_SIZE,
                    libc::PROT_READ | libc::PROT_WRITE | extra
                ),
                0
            );
        }
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        for signal in [
            libc::SIGTRAP,
            libc::SIGSEGV,
            libc::SIGBUS,
            libc::SIGILL,
            libc::SIGFPE,
        ] {
            assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
        }
    }
}

/// The calling thread's FS base, which a case cannot change.
pub fn fs_base() -> u64 {
    let base;
    // SAFETY: the ABI keeps the thread pointer in the first word of its own segment.
    unsafe { asm!("mov {}, fs:[0]", out(reg) base, options(nostack, readonly, preserves_flags)) };
    base
}

/// The right to use the fixed addresses.
pub struct Oracle {
    _turn: MutexGuard<'static, ()>,
}

impl Oracle {
    pub fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        static SET_UP: Once = Once::new();
        assert!(is_x86_feature_detected!("xsave"), "the oracle needs XSAVE");
        SET_UP.call_once(set_up_process);
        let stack = vec![0_u8; SIGNAL_STACK_SIZE].leak();
        let stack = libc::stack_t {
            ss_sp: stack.as_mut_ptr().cast(),
            ss_flags: 0,
            ss_size: stack.len(),
        };
        // SAFETY: the stack is never freed, and nothing else in the process uses GS.
        unsafe {
            assert_eq!(libc::sigaltstack(&stack, ptr::null_mut()), 0);
            assert_eq!(libc::syscall(libc::SYS_arch_prctl, ARCH_SET_GS, GS_BASE), 0);
        }
        Self {
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
        }
    }

    pub fn run(&mut self, model: Model, case: &Case) -> Ending {
        let start = &case.state;
        let mut context = Context {
            xsave: [0; 4096],
            gpr: start.gpr,
            frame: [
                start.rip,
                0,
                start.rflags,
                start.gpr[tracefan_cpu::gpr::RSP],
                0,
            ],
            host_rsp: 0,
            host_rip: 0,
            at_signal: [0; 23],
        };
        start.fpu.to_xsave(model, &mut context.xsave);
        assert!(case.code.len() <= AREA_SIZE && case.data.len() == AREA_SIZE);
        RUNNING.set(&raw mut context);
        // SAFETY: it is this thread's turn with the areas, and a case reaches nothing outside the guard.
        let data = unsafe {
            ptr::copy_nonoverlapping(case.code.as_ptr(), CODE as *mut u8, case.code.len());
            ptr::copy_nonoverlapping(case.data.as_ptr(), DATA as *mut u8, AREA_SIZE);
            enter(RUNNING.get());
            std::slice::from_raw_parts(DATA as *const u8, AREA_SIZE).to_vec()
        };
        let saved = |place: c_int| context.at_signal[place as usize] as u64;
        let state = UserState {
            gpr: SAVED_GPR.map(saved),
            rip: saved(libc::REG_RIP),
            rflags: saved(libc::REG_EFL),
            fpu: Fpu::from_xsave(model, &context.xsave),
            ..*start
        };
        Ending {
            vector: saved(libc::REG_TRAPNO) as u8,
            state,
            data,
        }
    }
}
