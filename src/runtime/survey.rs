//! Resolves a configuration's servers once, without running it.

use std::sync::Arc;

use super::{
    Files,
    listing::{Answers, names, specs},
    roster::Roster,
};
use crate::{
    config::Config,
    discovery::Discovery,
    pool::{Server, Settings},
};

/// A pool's servers as they would be at start.
pub struct Surveyed {
    pub name: String,
    pub settings: Arc<Settings>,
    pub servers: Vec<Arc<Server>>,
    /// Names that gave no address, each with the reason.
    pub unresolved: Vec<(String, String)>,
}

pub async fn survey(config: &Config, files: Files) -> Vec<Surveyed> {
    let (roster, mut discovery) = (Roster::default(), Discovery::new(Default::default()));
    discovery.watch(&config.dns, names(config, &roster));
    discovery.settled().await;
    let survey = |(name, settings): (String, Arc<Settings>)| Surveyed {
        servers: specs(&name, &settings.config, &roster, &discovery)
            .iter()
            .map(|spec| Arc::new(Server::new(spec, 0)))
            .collect(),
        unresolved: Answers::of(&name, &settings.config, &roster, &discovery).problems(&discovery),
        name,
        settings,
    };
    files.settings.into_iter().map(survey).collect()
}
