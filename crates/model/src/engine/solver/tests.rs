use super::*;
use crate::random::Random;

fn rates(solver: &mut Solver<()>, ids: &[VariableId]) -> Vec<f64> {
    solver.solve(&mut Vec::new());
    ids.iter().map(|&id| solver.variables[id].rate).collect()
}

fn assert_same(got: &[f64], expected: &[f64]) {
    let agree = got
        .iter()
        .zip(expected)
        .all(|(got, expected)| (got - expected).abs() < 1e-9);
    assert!(
        agree && got.len() == expected.len(),
        "{got:?} is not {expected:?}"
    );
}

#[test]
fn weights_and_bounds_share_two_resources() {
    let mut solver = Solver::new();
    let a = solver.add_constraint(10.0, false);
    let b = solver.add_constraint(4.0, false);
    let none = f64::INFINITY;
    let ids = [
        (1.0, none, &[a][..]),
        (1.0, none, &[a, b]),
        (2.0, none, &[b]),
        (1.0, 1.0, &[a]),
    ]
    .map(|(weight, bound, uses)| solver.add((), weight, bound, uses.iter().map(|&it| (it, 1.0))));
    assert_same(
        &rates(&mut solver, &ids),
        &[19.0 / 3.0, 8.0 / 3.0, 4.0 / 3.0, 1.0],
    );
}

struct Plain {
    weight: f64,
    bound: f64,
    uses: Vec<(ConstraintId, f64)>,
}

/// Progressive filling from scratch, straight from the definition.
fn reference(constraints: &[(f64, bool)], variables: &[Plain]) -> Vec<f64> {
    let mut rates: Vec<Option<f64>> = vec![None; variables.len()];
    while rates.contains(&None) {
        let level_of = |id: ConstraintId| {
            let (mut room, is_fatpipe) = constraints[id as usize];
            let mut demand = 0.0f64;
            for (variable, rate) in variables.iter().zip(&rates) {
                for &(_, coefficient) in variable.uses.iter().filter(|it| it.0 == id) {
                    match (rate, is_fatpipe) {
                        (None, true) => demand = demand.max(coefficient / variable.weight),
                        (None, false) => demand += coefficient / variable.weight,
                        (Some(rate), false) => room -= coefficient * rate,
                        (Some(_), true) => {}
                    }
                }
            }
            room / demand
        };
        let level = |it: &Plain| {
            it.uses
                .iter()
                .map(|it| level_of(it.0))
                .fold(it.bound * it.weight, f64::min)
        };
        let open = (0..variables.len()).filter(|&at| rates[at].is_none());
        let levels: Vec<_> = open.map(|at| (at, level(&variables[at]))).collect();
        let lowest = levels.iter().map(|it| it.1).fold(f64::INFINITY, f64::min);
        for (at, _) in levels.into_iter().filter(|it| it.1 == lowest) {
            rates[at] = Some(lowest / variables[at].weight);
        }
    }
    rates.into_iter().flatten().collect()
}

#[test]
fn partial_solves_equal_a_solve_from_scratch() {
    for seed in 0..40 {
        let mut random = Random::new(seed);
        let mut solver = Solver::new();
        let mut constraints: Vec<_> = (0..12)
            .map(|at| (1.0 + 30.0 * random.uniform().powi(2), at % 5 == 0))
            .collect();
        for &(capacity, is_fatpipe) in &constraints {
            solver.add_constraint(capacity, is_fatpipe);
        }
        let mut ids = Vec::new();
        let mut plain = Vec::<Plain>::new();
        for step in 0..300 {
            let weight = 0.1 + random.uniform();
            let bound = 0.1 + 10.0 * random.uniform();
            let variable = random.below(ids.len());
            let constraint = random.below(constraints.len());
            match random.below(6) {
                0 | 1 if ids.len() > 8 => {
                    solver.remove(ids.remove(variable));
                    plain.remove(variable);
                }
                2 if !ids.is_empty() => {
                    solver.update(ids[variable], weight, bound);
                    plain[variable].weight = weight;
                    plain[variable].bound = bound;
                }
                3 => {
                    constraints[constraint].0 = 3.0 * bound;
                    solver.set_capacity(constraint as u32, 3.0 * bound);
                }
                _ => {
                    let uses: Vec<_> = (0..=random.below(3))
                        .map(|_| (random.below(12) as u32, 0.05 + random.uniform()))
                        .collect();
                    ids.push(solver.add((), weight, bound, uses.iter().copied()));
                    plain.push(Plain {
                        weight,
                        bound,
                        uses,
                    });
                }
            }
            // Some solves see several changes at once.
            if step % 7 < 4 {
                assert_same(&rates(&mut solver, &ids), &reference(&constraints, &plain));
            }
        }
    }
}
