//! `tcp-request` rules that look only at the client's address, as `allow` or `deny`.

use ipnet::IpNet;

use crate::import::{
    budget::Budget,
    document::{Table, Value},
    routing::{Condition, Decision, Pattern, Step, decide},
};

const REFUSED: usize = 0;

struct FirstStep;

impl Decision for FirstStep {
    fn outcome(&mut self, steps: &[usize]) -> usize {
        steps[0]
    }
}

pub fn add(keys: &mut Table, refusals: &[Condition], budget: &Budget) -> Result<(), String> {
    let conditions = [Condition::any(refusals.to_vec()), Condition::Constant(true)];
    let mut routes = decide(
        &conditions.map(|condition| Step {
            condition,
            is_final: true,
        }),
        &mut FirstStep,
        budget,
    )?;
    let Some(usual) = routes.pop().map(|route| route.outcome) else {
        return Ok(());
    };
    // The first route that matches wins, so each overrules those after it.
    let mut exceptions = Vec::new();
    for route in routes.iter().rev() {
        let Pattern::Networks(networks) = &route.tests[0].pattern else {
            continue;
        };
        if route.outcome != usual {
            exceptions.extend(networks);
            continue;
        }
        for hole in networks {
            budget.spend(exceptions.len())?;
            exceptions = exceptions
                .into_iter()
                .flat_map(|network| without(network, hole))
                .collect();
        }
    }
    if usual == REFUSED || !exceptions.is_empty() {
        keys.set(
            if usual == REFUSED { "allow" } else { "deny" },
            Value::list(IpNet::aggregate(&exceptions)),
        );
    }
    Ok(())
}

fn without(network: IpNet, hole: &IpNet) -> Vec<IpNet> {
    if hole.contains(&network) {
        Vec::new()
    } else if network.contains(hole) {
        let halves = network
            .subnets(network.prefix_len() + 1)
            .into_iter()
            .flatten();
        halves.flat_map(|half| without(half, hole)).collect()
    } else {
        vec![network]
    }
}
