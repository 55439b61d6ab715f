//! Values that `expand_env` has filled in, or would.

use std::str::FromStr;

use super::walk::Value;

impl Value<'_> {
    pub fn is_filled(self) -> bool {
        self.raw().is_str() && self.reader.environment.has_filled(self.span().start)
    }

    pub fn is_unfilled(self) -> bool {
        self.reader.is_unfilled(self.node)
    }

    /// A variable can stand only in a string, so such a string may be a number or a flag.
    pub(super) fn filled_as<T: FromStr>(self) -> Option<T> {
        let text = self.raw().as_str().filter(|_| self.is_filled())?;
        text.trim().parse().ok()
    }

    /// The file shows only the variable's name, so the message has its value.
    pub(super) fn wrongly_filled<T>(self, wanted: &str, fix: &str) -> Option<T> {
        let found = self.raw().as_str()?.trim();
        self.fail(format_args!(
            "expected {wanted}, found {found:?}; set the variable to {fix}"
        ));
        None
    }

    /// Calls `visit` with each string in this value, and the innermost key above it.
    pub fn visit_strings(self, key: &str, visit: &mut impl FnMut(&str, Self)) {
        if self.raw().is_str() {
            visit(key, self);
        } else if self.raw().is_array() {
            (self.items()).for_each(|item| item.visit_strings(key, visit));
        } else {
            (self.children()).for_each(|(key, child)| child.visit_strings(key, visit));
        }
    }
}
