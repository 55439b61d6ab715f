//! A pool's `sticky`.

use std::time::Duration;

use super::{
    headers::cookie_name,
    print::{Printed, prints},
    read::walk::Table,
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Text, Time, Word},
    },
    usage::Usage,
    words::{Word as _, words},
};

pub(super) const STICKY: Shape = Shape::Table(
    Keys(&[Sticky::KEYS]),
    r#"sticky = { by = "source_ip" } or sticky = { by = "cookie" }"#,
);

section! {
    pub struct Sticky in Context {
        /// How a client is recognised.
        by: StickyBy = Required, Word(StickyBy::WORDS);
        /// How long a client is remembered.
        ttl: Duration = r#""30m""#, Time(1);
        /// The cookie's name.
        name: String = r#""evenkeel""#, Text, fits by_cookie("a name"),
            read |table, _| table.parse("name", cookie_name);
        /// The cookie's SameSite attribute. By default it has none, and browsers choose.
        same_site: Option<SameSite> = Unset, Word(SameSite::WORDS), fits by_cookie("SameSite");
    }
}

words! {
    pub enum StickyBy { SourceIp, Cookie }

    pub enum SameSite { Lax, Strict, None }
}

type Context<'a> = Option<StickyBy>;

fn by_cookie(what: &str) -> impl Fn(&Context) -> Option<String> {
    move |by| {
        (*by == Some(StickyBy::SourceIp))
            .then(|| format!("only a cookie has {what}; set by = \"cookie\", or remove this key"))
    }
}

impl Sticky {
    pub(super) fn read(table: Table, usage: &Usage) -> Option<Self> {
        let by = table.get("by");
        if by == Some(StickyBy::Cookie)
            && let Some(message) = usage.needs_http("a cookie")
        {
            table.fail_at("by", message + ", or use \"source_ip\"");
        }
        Self::read_keys(table, &by)
    }
}

prints! {
    Sticky => |sticky| Printed::Dotted(sticky.lines(&Some(sticky.by)));
}
