mod conditions;
mod denials;
mod matching;
mod rewriting;
mod servers;
mod split;
mod support;
