//! Reads our table from the kernel: its counters, and whether it is still whole.

use std::{collections::HashMap, io, net::IpAddr, path::Path};

use super::{
    netlink::{Attributes, Netlink, Request},
    ruleset::{Count, Counts, Outline},
    slots::Target,
};

// From linux/netfilter/nf_tables.h.
const GET_TABLE: u16 = 0x0a01;
const GET_RULE: u16 = 0x0a07;
const GET_ELEMENTS: u16 = 0x0a0d;
const GET_GENERATION: u16 = 0x0a10;
const GET_OBJECT: u16 = 0x0a13;
const FAMILY_INET: u8 = 1;
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const TABLE_DORMANT: u64 = 1;
const GENERATION_ID: u16 = 1;
const OBJECT_NAME: u16 = 2;
const OBJECT_TYPE: u16 = 3;
const OBJECT_DATA: u16 = 4;
const TYPE_COUNTER: u64 = 1;
const COUNTER_BYTES: u16 = 1;
const COUNTER_PACKETS: u16 = 2;
const LIST_SET: u16 = 2;
const LIST_ELEMENTS: u16 = 3;
const ELEMENT_KEY: u16 = 1;
const ELEMENT_DATA: u16 = 2;
const ELEMENT_EXPRESSION: u16 = 7;
const EXPRESSION_DATA: u16 = 2;
const DATA_VALUE: u16 = 1;

/// Whether the table exists and this process could remove it.
pub fn is_left_over(table: &str) -> bool {
    // Without conntrack there is no such table, and asking would load kernel modules.
    Path::new("/proc/sys/net/netfilter/nf_conntrack_count").exists()
        && Netlink::open().is_ok_and(|mut link| table_flags(&mut link, table).is_ok())
}

/// A number that changes with each transaction on any table.
pub fn generation() -> io::Result<u64> {
    let mut generation = None;
    Netlink::open()?.call(request(GET_GENERATION, &[]), |_, reply| {
        generation = reply.number(GENERATION_ID);
    })?;
    generation.ok_or(io::ErrorKind::InvalidData.into())
}

/// False if the table, a rule or a set's content is gone, or the table is switched off.
pub fn is_whole(table: &str, outline: &Outline) -> io::Result<bool> {
    let mut link = Netlink::open()?;
    let mut look = || {
        let mut whole = table_flags(&mut link, table)? & TABLE_DORMANT == 0;
        let mut rules = 0;
        link.dump(request(GET_RULE, &[(TABLE, &c_text(table))]), |_, _| {
            rules += 1;
        })?;
        for set in &outline.collections {
            let mut filled = false;
            elements(&mut link, table, set, |_| filled = true)?;
            whole &= filled;
        }
        io::Result::Ok(whole && rules == outline.rules)
    };
    match look() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result,
    }
}

/// The table's counters, and those on the members of `sets`. What is gone is left out.
pub fn counts(table: &str, sets: &[String]) -> io::Result<Counts> {
    let (mut link, mut counts) = (Netlink::open()?, HashMap::new());
    let mut counter = |object: Attributes| {
        object.number(OBJECT_TYPE).filter(|&t| t == TYPE_COUNTER)?;
        let key = (object.text(OBJECT_NAME)?.to_owned(), None);
        counts.insert(key, count(object.get(OBJECT_DATA)?)?)
    };
    link.dump(request(GET_OBJECT, &[(TABLE, &c_text(table))]), |_, o| {
        counter(o);
    })?;
    for set in sets {
        let mut member = |element: Attributes| {
            let target = target(element.get(ELEMENT_KEY)?.get(DATA_VALUE)?.0)?;
            let counter = element.get(ELEMENT_EXPRESSION)?.get(EXPRESSION_DATA)?;
            counts.insert((set.clone(), Some(target)), count(counter)?)
        };
        match elements(&mut link, table, set, |element| _ = member(element)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => result?,
        }
    }
    Ok(counts)
}

/// The numbered slots of a map, in any order.
pub fn slots(table: &str, map: &str) -> io::Result<Vec<(u32, Target)>> {
    let mut slots = Vec::new();
    let slot = |element: Attributes| {
        let value = |part| Some(element.get(part)?.get(DATA_VALUE)?.0);
        let number = u32::from_ne_bytes(*value(ELEMENT_KEY)?.first_chunk()?);
        Some((number, target(value(ELEMENT_DATA)?)?))
    };
    elements(&mut Netlink::open()?, table, map, |it| {
        slots.extend(slot(it))
    })?;
    Ok(slots)
}

fn table_flags(link: &mut Netlink, table: &str) -> io::Result<u64> {
    let mut flags = 0;
    link.call(request(GET_TABLE, &[(TABLE, &c_text(table))]), |_, t| {
        flags = t.number(TABLE_FLAGS).unwrap_or(0);
    })?;
    Ok(flags)
}

fn elements(
    link: &mut Netlink,
    table: &str,
    set: &str,
    mut each: impl FnMut(Attributes),
) -> io::Result<()> {
    let names = [(TABLE, &c_text(table)[..]), (LIST_SET, &c_text(set)[..])];
    link.dump(request(GET_ELEMENTS, &names), |_, reply| {
        if let Some(list) = reply.get(LIST_ELEMENTS) {
            list.iter().for_each(|(_, element)| each(element));
        }
    })
}

fn count(counter: Attributes) -> Option<Count> {
    Some(Count {
        packets: counter.number(COUNTER_PACKETS)?,
        bytes: counter.number(COUNTER_BYTES)?,
    })
}

/// A key is an address, and perhaps a port padded to four bytes.
fn target(key: &[u8]) -> Option<Target> {
    let (ip, rest) = match key.split_first_chunk::<16>() {
        Some((ip, rest)) => (IpAddr::from(*ip), rest),
        None => key
            .split_first_chunk::<4>()
            .map(|(ip, rest)| (IpAddr::from(*ip), rest))?,
    };
    let port = rest.first_chunk().map(|port| u16::from_be_bytes(*port));
    Some(Target { ip, port })
}

fn request<'a>(kind: u16, attributes: &'a [(u16, &'a [u8])]) -> Request<'a> {
    Request {
        kind,
        family: FAMILY_INET,
        attributes,
    }
}

fn c_text(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}
