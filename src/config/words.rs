//! Values that are one of a few words.

use strum::{VariantArray, VariantNames};

pub trait Word: Copy + PartialEq + Into<&'static str> + VariantArray + VariantNames {
    /// The spellings, in the order of `ALL`.
    const WORDS: &'static [&'static str] = <Self as VariantNames>::VARIANTS;
    const ALL: &'static [Self] = <Self as VariantArray>::VARIANTS;

    fn word(self) -> &'static str {
        self.into()
    }
}

/// Declares enums that the file spells in snake case, unless `#[strum(serialize)]` says otherwise.
macro_rules! words {
    ($($(#[$meta:meta])* $vis:vis enum $name:ident $variants:tt)+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[derive(strum::IntoStaticStr, strum::VariantArray, strum::VariantNames)]
        #[strum(serialize_all = "snake_case")]
        $vis enum $name $variants

        impl $crate::config::words::Word for $name {}
    )+};
}
pub(super) use words;

/// The objection to a key that is only for the `fits` kinds of `thing`, which `key` chooses.
/// It suggests `nearest` if that fits.
pub fn only_for<T: Word>(
    fits: &[T],
    found: T,
    nearest: T,
    thing: &str,
    key: &str,
) -> Option<String> {
    let first = fits.iter().find(|&&fit| fit == nearest).or(fits.first());
    let first = first.filter(|_| !fits.contains(&found))?.word();
    let words: Vec<_> = fits.iter().map(|fit| fit.word()).collect();
    Some(format!(
        "this is for {} {thing}s, and this {thing} is {}; remove it, or set {key} = \"{first}\"",
        words.join(", "),
        found.word(),
    ))
}
