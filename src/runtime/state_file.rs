//! Keeps `state_file` current, so that the next start knows what this process knew.

mod contents;
mod disk;
mod saver;
#[cfg(test)]
mod tests;
mod writer;

use std::{collections::BTreeMap, sync::Arc};

pub use saver::Saver;

use super::{Runtime, renames};
use crate::{config::Config, pool};
use contents::Contents;

impl Runtime {
    /// Returns once the state is on the disk, or the disk has proved slow or broken.
    pub(super) async fn save_state(&mut self) {
        self.saver.follow(self.config.state_file.as_deref());
        let contents = || {
            let pools = save_pools(&self.config, self.pools.by_name());
            Contents::new(pools, self.discovery.save(), self.pools.overrides.clone())
        };
        self.saver.save(contents).await;
    }

    /// Leaves the file to a successor. If there is none, the next save takes it back.
    pub(super) async fn release_state_file(&mut self) {
        self.save_state().await;
        self.saver.release().await;
    }

    /// Probes go on during the drain, so their results are saved until a new process takes the file.
    pub(super) async fn save_state_until_exit(&mut self) {
        self.save_state().await;
        let Some(mut saver) = self.saver.hand_off().await else {
            return;
        };
        let (config, pools) = (self.config.clone(), self.pools.by_name().clone());
        let (names, overrides) = (self.discovery.save(), self.pools.overrides.clone());
        tokio::spawn(async move {
            while saver.is_writing() {
                saver.due().await;
                let pools = || save_pools(&config, &pools);
                let contents = || Contents::new(pools(), names.clone(), overrides.clone());
                saver.save(contents).await;
            }
        });
    }
}

fn save_pools(
    config: &Config,
    pools: &BTreeMap<String, Arc<pool::Pool>>,
) -> BTreeMap<String, pool::Saved> {
    let mut uses = renames::uses(config);
    let save = |(name, pool): (&String, &Arc<pool::Pool>)| {
        let mut saved = pool.save_servers();
        saved.uses = uses.remove(name.as_str()).unwrap_or_default();
        (name.clone(), saved)
    };
    pools.iter().map(save).collect()
}
