//! The keys of a `dns` check.

use hickory_resolver::proto::rr::{Name, RecordType};

use super::{
    check_type::{CheckType::Dns, Context, only},
    section::section,
    shape::Shape::Text,
};

section! {
    pub struct DnsCheck in Context {
        /// The name to ask for. Required for dns.
        name: Name = Unset, Text, fits only(&[Dns]),
            read |table, _| table.parse("name", name), print |dns, _| dns.name.to_ascii();
        /// The type of record that the response must hold.
        record: RecordType = r#""A""#, Text, fits only(&[Dns]),
            read |table, _| table.parse("record", record), print |dns, _| dns.record.to_string();
    }
    with {
        /// Set where no `udp` listener uses the pool.
        over_tcp: bool = |_, _| Some(false);
    }
}

fn name(text: &str) -> Result<Name, String> {
    let name = Name::from_ascii(text)
        .or_else(|_| Name::from_utf8(text))
        .ok();
    let name = name
        .filter(|_| !text.is_empty())
        .and_then(|name| name.append_domain(&Name::root()).ok());
    name.ok_or_else(|| format!("{text:?} is not a DNS name; write one like \"www.example.test\""))
}

fn record(text: &str) -> Result<RecordType, String> {
    use RecordType::{ANY, AXFR, IXFR, OPT, TSIG, ZERO};
    let known = text.to_ascii_uppercase().parse().ok();
    let known = known.filter(|record| !matches!(record, ANY | AXFR | IXFR | OPT | TSIG | ZERO));
    known.ok_or_else(|| {
        format!("{text:?} is not a type of record; write one like \"A\", \"AAAA\" or \"SOA\"")
    })
}
