//! What CPUID says of several CPUs: they are the cores of one package, and share its last cache (Intel SDM
//! volume 3, "Hierarchical Mapping of CPUID Extended Topology Leaf").

use crate::Cpus;

const HAS_SEVERAL_IDS: u32 = 1 << 28;
const LAST_CACHE: u32 = 3;
const THREAD_LEVEL: u32 = 1 << 8;
const CORE_LEVEL: u32 = 2 << 8;

impl Cpus {
    /// Turns what a lone CPU says for a leaf into what the running one of these does.
    pub fn amend_cpuid(&self, leaf: u32, subleaf: u32, alone: [u32; 4]) -> [u32; 4] {
        if !self.are_several() {
            return alone;
        }
        let [eax, ebx, ecx, edx] = alone;
        let id = u32::from(self.running);
        let count = u32::from(self.count());
        let ids = count.next_power_of_two();
        let cores = (ids - 1) << 26;
        match (leaf, subleaf) {
            (1, _) => [
                eax,
                id << 24 | ids << 16 | ebx & 0xffff,
                ecx,
                edx | HAS_SEVERAL_IDS,
            ],
            (4, LAST_CACHE) => [eax | cores | (ids - 1) << 14, ebx, ecx, edx],
            (4, ..LAST_CACHE) => [eax | cores, ebx, ecx, edx],
            (0xb, 0) => [0, 1, THREAD_LEVEL, id],
            (0xb, 1) => [ids.ilog2(), count, CORE_LEVEL | 1, id],
            (0xb, _) => [0, 0, subleaf & 0xff, id],
            _ => alone,
        }
    }
}
