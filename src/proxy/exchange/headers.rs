//! The last edits to a response's headers, whoever made the response.

use std::cell::RefCell;

use super::{
    downstream::{After, Downstream},
    state::Exchange,
};
use crate::{
    clock,
    http::{Fields, Name, Response, edits},
    proxy::{stream::SinkClosed, upstream::Lease},
};

impl<D: Downstream> Exchange<'_, D> {
    pub fn send_headers(
        &mut self,
        response: &mut Response,
        after: After,
    ) -> Result<(), SinkClosed> {
        self.report.status = response.status.as_u16();
        // A server's own `Alt-Svc` names ports that the client cannot reach.
        if D::IS_HTTP3 {
            (response.fields).retain(|name| !name.eq_ignore_ascii_case(b"alt-svc"));
        } else if self.report.routes.config().http3 {
            announce_http3(&mut response.fields, self.client.tcp.port);
        }
        let all = self.report.routes.response_edits(self.report.entry.matched);
        for own in all.into_iter().flatten() {
            let variables = self.report.variables(self.client);
            edits::apply(&mut response.fields, own, &variables);
        }
        if !response.fields.has(Name::Date) {
            add_date(&mut response.fields);
        }
        self.start_compression(response);
        self.downstream.send_response(response, after)
    }
}

fn announce_http3(fields: &mut Fields, port: u16) {
    let mut digits = itoa::Buffer::new();
    let value = ["h3=\":", digits.format(port), "\"; ma=86400"].concat();
    fields.set("alt-svc", value.as_bytes());
}

fn add_date(fields: &mut Fields) {
    thread_local!(static LAST: RefCell<(i64, String)> = const { RefCell::new((0, String::new())) });
    let now = jiff::Timestamp::now();
    LAST.with_borrow_mut(|(second, text)| {
        if std::mem::replace(second, now.as_second()) != now.as_second() {
            *text = now.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string();
        }
        fields.push(Name::Date, text.as_bytes());
    });
}

pub fn add_debug_headers(fields: &mut Fields, lease: &Lease) {
    for (name, value) in [
        ("x-evenkeel-server", &*lease.server().name),
        ("x-evenkeel-strategy", lease.table().strategy.name()),
        ("x-evenkeel-health", lease.table().health().name()),
        ("x-evenkeel-circuit", lease.circuit(clock::now()).name()),
    ] {
        fields.set(name, value.as_bytes());
    }
}
