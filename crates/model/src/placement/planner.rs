//! What a planner sees and returns, and the default one.

/// A VM, as a planner sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Guest {
    /// Its host, or the one that it is migrating to.
    pub host: usize,
    /// The CPU that it asks for, in percent of a core.
    pub demand: u32,
    /// Whether it is on its way already, so that it cannot be moved.
    pub is_migrating: bool,
}

/// The cluster at the moment of planning.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// By number.
    pub vms: Vec<Guest>,
    /// The demand of each host's VMs together.
    pub host_demands: Vec<u32>,
    /// The CPU of each host, in percent of a core.
    pub host_capacity: u32,
    /// How many VMs each host's memory holds.
    pub host_slots: usize,
    /// A plan that takes longer to find is thrown away.
    pub budget_seconds: f64,
}

/// A planner's answer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Each VM to migrate, and its new host.
    pub moves: Vec<(usize, usize)>,
    /// The simulated time that planning takes. Loads go on changing meanwhile.
    pub seconds: f64,
}

/// Evicts the busiest VMs of each overloaded host until the rest fit, and gives each, the busiest
/// first, to the first host with room. It takes no simulated time.
pub fn first_fit_decreasing(snapshot: &Snapshot) -> Plan {
    let mut demands = snapshot.host_demands.clone();
    let mut residents = vec![0; demands.len()];
    for vm in &snapshot.vms {
        residents[vm.host] += 1;
    }
    let mut candidates: Vec<_> = snapshot
        .vms
        .iter()
        .enumerate()
        .filter(|(_, vm)| !vm.is_migrating)
        .collect();
    candidates.retain(|(_, vm)| vm.demand > 0 && demands[vm.host] > snapshot.host_capacity);
    candidates.sort_by_key(|(_, vm)| std::cmp::Reverse(vm.demand));
    let mut plan = Plan::default();
    let mut previous = (0, 0);
    for (number, vm) in candidates {
        if demands[vm.host] <= snapshot.host_capacity {
            continue;
        }
        // Hosts that had no room for the same demand need not be asked again.
        let first = if previous.0 == vm.demand {
            previous.1
        } else {
            0
        };
        let fits = |&host: &usize| {
            demands[host] + vm.demand <= snapshot.host_capacity
                && residents[host] < snapshot.host_slots
        };
        let found = (first..demands.len()).find(fits);
        previous = (vm.demand, found.unwrap_or(demands.len()));
        if let Some(host) = found {
            demands[vm.host] -= vm.demand;
            demands[host] += vm.demand;
            residents[host] += 1;
            plan.moves.push((number, host));
        }
    }
    plan
}
