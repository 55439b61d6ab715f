//! Reads TOML against a shape, gathering every error on the way. It knows no section's keys.

mod bulk;
mod filled;
pub mod hints;
pub mod reader;
mod scalar;
pub mod syntax;
pub mod walk;
