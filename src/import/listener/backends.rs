//! The backends that a frontend can send to.

use crate::import::syntax::{File, Section};

pub fn backends<'a>(file: &'a File<'a>, frontend: &'a Section<'a>) -> Vec<&'a Section<'a>> {
    let named = frontend
        .peek("use_backend")
        .into_iter()
        .chain(frontend.peek("default_backend").pop());
    let own = Some(frontend).filter(|_| frontend.kind == "listen");
    let mut backends = Vec::from_iter(
        named
            .filter_map(|entry| file.backend(entry.first()))
            .chain(own),
    );
    backends.sort_by_key(|backend| backend.header.number);
    backends.dedup_by_key(|backend| backend.header.number);
    backends
}
