//! `evenkeel probe`.

use std::io::{self, Write};

use super::{
    command::{block_on, print},
    failure::Failure,
    file::File,
};
use crate::{
    check::{self, Outcome},
    config::Role,
    net::budget,
    runtime::{self, Files},
};

pub fn run(file: File, only: Option<String>) -> Result<(), Failure> {
    let (_, mut config) = file.load()?;
    if let Some(only) = only {
        if !config.pools.contains_key(&only) {
            let known = config.pools.keys().cloned().collect::<Vec<_>>().join(", ");
            return Err(Failure::usage(format!(
                "there is no pool {only:?}; the file has: {known}"
            )));
        }
        config.pools.retain(|name, _| *name == only);
    }
    // Probing needs neither the listeners' keys nor the token, which the user may not be able to read.
    config.listeners.clear();
    config.admin.token_file = None;
    let files = Files::read(&config).map_err(|errors| Failure::new(2, errors))?;
    budget::raise_limit();
    // A privilege that one pool's check lacks must not hide the verdicts of the others.
    let lacks = |errors: String| errors.lines().map(String::from).collect();
    for warning in check::preflight(&config).unwrap_or_else(lacks) {
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }

    let mut rows = vec![["POOL", "SERVER", "VERDICT", "TIME", "REASON"].map(String::from)];
    block_on(async {
        let pools = runtime::survey(&config, files).await;
        let targets = pools.iter().flat_map(|pool| {
            pool.servers
                .iter()
                .map(|server| (pool.settings.clone(), server.clone()))
        });
        let mut outcomes = check::probe_once(targets.collect()).await.into_iter();
        for pool in pools {
            let outcomes: Vec<_> = outcomes.by_ref().take(pool.servers.len()).collect();
            let wants_one = pool
                .settings
                .config
                .check
                .as_ref()
                .is_some_and(|check| check.role == Role::Primary);
            let is_rival = |outcome: &Outcome| wants_one && outcome.role == Some(Role::Primary);
            let primaries = outcomes.iter().filter(|outcome| is_rival(outcome)).count();
            for (server, mut outcome) in pool.servers.iter().zip(outcomes) {
                if primaries > 1 && is_rival(&outcome) {
                    outcome.passed = false;
                    outcome.reason =
                        format!("it is one of {primaries} primaries, and this pool takes one");
                }
                let verdict = if outcome.passed { "pass" } else { "fail" };
                let time = format!("{:.1}ms", outcome.took.as_secs_f64() * 1000.0);
                rows.push([
                    pool.name.clone(),
                    server.name.to_string(),
                    verdict.into(),
                    time,
                    outcome.reason,
                ]);
            }
            for (name, problem) in pool.unresolved {
                rows.push([pool.name.clone(), name, "fail".into(), "-".into(), problem]);
            }
        }
    })?;

    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let [pools, servers, verdicts, times] = [0, 1, 2, 3].map(width);
    let line = |[pool, server, verdict, time, reason]: &[String; 5]| {
        format!("{pool:pools$}  {server:servers$}  {verdict:verdicts$}  {time:>times$}  {reason}\n")
    };
    print(rows.iter().map(line).collect::<String>())?;
    match rows.iter().filter(|row| row[2] == "fail").count() {
        0 => Ok(()),
        failed => Err(Failure::at_run_time(format!(
            "{failed} of {} probes failed",
            rows.len() - 1
        ))),
    }
}
