//! Whether a route's conditions hold: by the standards, for some server, or for every server.

use std::sync::LazyLock;

use ipnet::IpNet;

use super::{
    incoming::Incoming,
    values::{Field, Place},
};
use crate::{
    config::{self, Expected},
    http::Request,
};

pub struct Conditions {
    methods: Vec<String>,
    /// In order, and none within another.
    sources: Vec<IpNet>,
    fields: Vec<(Field, Expected)>,
}

impl Conditions {
    pub fn new(config: &config::Conditions) -> Self {
        let mut sources = IpNet::aggregate(&config.source);
        sources.sort_unstable();
        let mut fields = Vec::new();
        for (place, named) in [
            (Place::Header, &config.header),
            (Place::Cookie, &config.cookie),
            (Place::Query, &config.query),
        ] {
            let named = named.iter().cloned();
            fields.extend(named.map(|(name, expected)| (Field { place, name }, expected)));
        }
        Self {
            methods: config.method.clone(),
            sources,
            fields,
        }
    }

    /// A field that must have one of some values.
    pub fn key(&self) -> Option<(&Field, &[String])> {
        (self.fields.iter()).find_map(|(field, expected)| match expected {
            Expected::OneOf(values) => Some((field, &values[..])),
            _ => None,
        })
    }

    pub fn hold(&self, incoming: &Incoming) -> bool {
        let method = |request: &Request| self.methods.iter().any(|it| request.method == **it);
        self.all(incoming, method, holds)
    }

    /// Whether they hold as some server reads the request.
    pub fn may_hold(&self, incoming: &Incoming) -> bool {
        // A server responds to HEAD by running its code for GET.
        let lists = |method: &[u8]| {
            self.lists(method) || method.eq_ignore_ascii_case(b"HEAD") && self.lists(b"GET")
        };
        self.all(incoming, |request| any_method(request, lists), may_hold)
    }

    /// Whether they hold however a server reads the request.
    pub fn must_hold(&self, incoming: &Incoming) -> bool {
        let method = |request: &Request| !any_method(request, |method| !self.lists(method));
        self.hold(incoming) && self.all(incoming, method, is_beyond_doubt)
    }

    fn lists(&self, method: &[u8]) -> bool {
        (self.methods.iter()).any(|it| method.eq_ignore_ascii_case(it.as_bytes()))
    }

    fn all(
        &self,
        incoming: &Incoming,
        method: impl Fn(&Request) -> bool,
        field: impl Fn(&Field, &Expected, &Request) -> bool,
    ) -> bool {
        let is_source = || {
            let client = incoming.client.to_canonical();
            let after = self.sources.partition_point(|net| net.network() <= client);
            (self.sources[..after].last()).is_some_and(|net| net.contains(&client))
        };
        (self.sources.is_empty() || is_source())
            && incoming.request.is_none_or(|request| {
                (self.methods.is_empty() || method(request))
                    && (self.fields.iter()).all(|(own, expected)| field(own, expected, request))
            })
    }
}

/// Whether `test` accepts the request's method, or one that frameworks let it ask for instead.
fn any_method(request: &Request, test: impl Fn(&[u8]) -> bool) -> bool {
    static OVERRIDES: LazyLock<[Field; 4]> = LazyLock::new(|| {
        let all = [
            (Place::Header, "x-http-method-override"),
            (Place::Header, "x-http-method"),
            (Place::Header, "x-method-override"),
            (Place::Query, "_method"),
        ];
        all.map(|(place, name)| Field {
            place,
            name: name.into(),
        })
    });
    test(request.method.as_str().as_bytes())
        || (OVERRIDES.iter())
            .any(|field| field.any_alike(request, |value| field.any_reading(value, &test)))
}

fn holds(field: &Field, expected: &Expected, request: &Request) -> bool {
    match expected {
        Expected::Absent => !field.any(request, |_| true),
        _ => field.any(request, |value| expected.accepts(value)),
    }
}

/// To nginx, an empty header is an absent one.
fn is_surely_present(field: &Field, request: &Request) -> bool {
    field.any(request, |value| {
        field.place != Place::Header || !value.is_empty()
    })
}

fn may_hold(field: &Field, expected: &Expected, request: &Request) -> bool {
    let accepts = |value: &[u8]| match expected {
        Expected::OneOf(all) => (all.iter()).any(|it| value.eq_ignore_ascii_case(it.as_bytes())),
        _ => expected.accepts(value),
    };
    if *expected == Expected::Absent {
        return !is_surely_present(field, request);
    }
    let mut count = 0;
    let is_found = field.any_alike(request, |value| {
        count += 1;
        accepts(&field.standard(value)) || field.any_reading(value, accepts)
    });
    if is_found || count < 2 {
        return is_found;
    }
    // Many servers join what is repeated.
    let mut all = Vec::new();
    field.any_alike(request, |value| {
        all.push(field.standard(value).into_owned());
        false
    });
    accepts(&all.join(&b","[..])) || accepts(&all.join(&b", "[..]))
}

/// For a condition that holds. Servers differ in which of several values they take.
fn is_beyond_doubt(field: &Field, expected: &Expected, request: &Request) -> bool {
    match expected {
        Expected::Present => is_surely_present(field, request),
        _ => !field.any_alike(request, |value| !expected.accepts(&field.standard(value))),
    }
}
