//! Visits the strings of a parsed document.

use std::{borrow::Cow, ops::Range};

use toml::{Spanned, de::DeValue};

/// Below these keys, text is sent to a peer or compared with a peer's, and may be a credential.
/// Other values are addresses, names, paths and the like, which the API shows anyway.
const PRIVATE_KEYS: [&str; 8] = [
    "check",
    "cookie",
    "header",
    "query",
    "redirect",
    "request_headers",
    "respond",
    "response_headers",
];

/// Where a string is.
#[derive(Clone, Default)]
pub struct Site<'a> {
    /// The innermost one.
    pub key: &'a str,
    pub key_span: Range<usize>,
    pub span: Range<usize>,
    pub is_private: bool,
    /// Tables above it.
    depth: usize,
}

pub fn visit(root: &mut Spanned<DeValue>, visitor: &mut impl FnMut(Site, &mut Cow<str>)) {
    descend(root, Site::default(), visitor);
}

fn descend(node: &mut Spanned<DeValue>, site: Site, visitor: &mut impl FnMut(Site, &mut Cow<str>)) {
    let span = node.span();
    match node.get_mut() {
        DeValue::String(text) => visitor(Site { span, ..site }, text),
        DeValue::Array(items) => {
            (items.iter_mut()).for_each(|item| descend(item, site.clone(), visitor));
        }
        DeValue::Table(entries) => {
            for (name, item) in entries.iter_mut() {
                let key = &**name.get_ref();
                let site = Site {
                    key,
                    key_span: name.span(),
                    span: item.span(),
                    // The second level has the names of listeners and pools.
                    is_private: site.is_private || site.depth > 1 && PRIVATE_KEYS.contains(&key),
                    depth: site.depth + 1,
                };
                descend(item, site, visitor);
            }
        }
        _ => {}
    }
}
