//! What a route does with the traffic that it matches.

use super::{redirect::Redirect, respond::Respond, split::Split};

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Pool(String),
    Split(Split),
    Redirect(Redirect),
    Respond(Respond),
}

impl Action {
    pub fn pools(&self) -> impl Iterator<Item = &str> {
        let (one, several) = match self {
            Self::Pool(pool) => (Some(pool), &[][..]),
            Self::Split(split) => (None, &split.weights.0[..]),
            Self::Redirect(_) | Self::Respond(_) => (None, &[][..]),
        };
        let several = several.iter().map(|(pool, _)| pool);
        one.into_iter().chain(several).map(String::as_str)
    }

    /// Whether the request goes to a server.
    pub fn forwards(&self) -> bool {
        matches!(self, Self::Pool(_) | Self::Split(_))
    }

    pub fn is_literal_denial(&self) -> bool {
        matches!(self, Self::Respond(respond) if respond.literal)
    }

    pub fn is_denial(&self) -> bool {
        matches!(self, Self::Respond(respond) if respond.is_denial())
    }
}
