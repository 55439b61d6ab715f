//! Tests joined by "and", "or" and "not".

use std::{ops::Not, rc::Rc};

use super::test::{Pattern, Subject, Test};

/// The constructors fold constants, so a condition that is decided is a `Constant`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition<T = Rc<Test>> {
    Constant(bool),
    Test(T),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

impl Condition {
    pub fn test(subject: Subject, pattern: Pattern) -> Self {
        Self::Test(Rc::new(Test { subject, pattern }))
    }
}

impl<T> Condition<T> {
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, true, Self::All)
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, false, Self::Any)
    }

    fn join(
        parts: impl IntoIterator<Item = Self>,
        neutral: bool,
        make: fn(Vec<Self>) -> Self,
    ) -> Self {
        let mut open = Vec::new();
        for part in parts {
            match part {
                Self::Constant(value) if value == neutral => {}
                Self::Constant(_) => return part,
                Self::All(inner) if neutral => open.extend(inner),
                Self::Any(inner) if !neutral => open.extend(inner),
                _ => open.push(part),
            }
        }
        match open.len() {
            0 => Self::Constant(neutral),
            1 => open.remove(0),
            _ => make(open),
        }
    }

    pub fn and(&self, other: Self) -> Self
    where
        T: Clone,
    {
        Self::all([self.clone(), other])
    }

    pub fn is(&self, value: bool) -> bool {
        matches!(self, Self::Constant(constant) if *constant == value)
    }

    /// Replaces each test.
    pub fn map<U>(&self, change: &mut impl FnMut(&T) -> Condition<U>) -> Condition<U> {
        match self {
            Self::Constant(value) => Condition::Constant(*value),
            Self::Test(test) => change(test),
            Self::Not(inner) => !inner.map(change),
            Self::All(parts) => Condition::all(parts.iter().map(|part| part.map(change))),
            Self::Any(parts) => Condition::any(parts.iter().map(|part| part.map(change))),
        }
    }

    pub fn tests(&self) -> Vec<&T> {
        match self {
            Self::Constant(_) => Vec::new(),
            Self::Test(test) => vec![test],
            Self::Not(inner) => inner.tests(),
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::tests).collect(),
        }
    }
}

impl<T> Not for Condition<T> {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Constant(value) => Self::Constant(!value),
            Self::Not(inner) => *inner,
            _ => Self::Not(Box::new(self)),
        }
    }
}
