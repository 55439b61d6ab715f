//! Resolves a configuration's servers once, without running it.

use std::sync::Arc;

use super::{
    Files,
    listing::{NameVersions, names, specs},
    overrides::ServerOverrides,
};
use crate::{
    config::Config,
    discovery::Discovery,
    pool::{Server, Settings},
};

/// A pool's servers as they would be at start.
pub struct ResolvedPool {
    pub name: String,
    pub settings: Arc<Settings>,
    pub servers: Vec<Arc<Server>>,
    /// Names that gave no address, each with the reason.
    pub unresolved: Vec<(String, String)>,
}

pub async fn survey(config: &Config, files: Files) -> Vec<ResolvedPool> {
    let (overrides, mut discovery) = (
        ServerOverrides::default(),
        Discovery::new(Default::default()),
    );
    discovery.watch(&config.dns, names(config, &overrides));
    discovery.settled().await;
    let survey = |(name, settings): (String, Arc<Settings>)| ResolvedPool {
        servers: specs(&name, &settings.config, &overrides, &discovery)
            .iter()
            .map(|spec| Arc::new(Server::new(spec, 0)))
            .collect(),
        unresolved: NameVersions::of(&name, &settings.config, &overrides, &discovery)
            .problems(&discovery),
        name,
        settings,
    };
    files.settings.into_iter().map(survey).collect()
}
