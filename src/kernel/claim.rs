//! Keeps a second process from using a table that a running one has.
//!
//! The claim is a netlink socket whose address follows from the table's name. Like the table it
//! belongs to one network namespace, and unlike a lock file it ends with its process. It joins a
//! multicast group, which takes `CAP_NET_ADMIN`, so no ordinary user can pose as the owner.

use std::{fs, io, os::fd::OwnedFd};

use rustix::{
    io::Errno,
    net::{
        AddressFamily, SocketFlags, SocketType, bind,
        netlink::{self, SocketAddrNetlink},
        socket_with,
    },
};

use crate::balance;

/// Addresses for each table: during an upgrade, two processes hold a claim.
const ADDRESSES: u32 = 16;
/// `NFNLGRP_NFTRACE`, which is silent unless someone traces packets.
const GROUP: u32 = 1 << (9 - 1);

pub struct Claim {
    _socket: OwnedFd,
}

/// Gives `None` if another process has the table, unless this one is its `successor`.
pub fn take(table: &str, successor: bool) -> io::Result<Option<Claim>> {
    // Above every process ID and below the addresses that the kernel makes up.
    let first = 1 << 30 | (balance::key(table.as_bytes()) as u32 >> 2) & !(ADDRESSES - 1);
    let has_rival = |own| -> io::Result<bool> {
        let is_rival = |address: u32| address & !(ADDRESSES - 1) == first && Some(address) != own;
        Ok(!successor && claims()?.into_iter().any(is_rival))
    };
    let (family, protocol) = (AddressFamily::NETLINK, Some(netlink::NETFILTER));
    let socket = socket_with(family, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
    // Of two that start together, only one gets the first address, and the other then sees it.
    for address in first..first + ADDRESSES {
        if has_rival(None)? {
            return Ok(None);
        }
        match bind(&socket, &SocketAddrNetlink::new(address, GROUP)) {
            Ok(()) => return Ok((!has_rival(Some(address))?).then_some(Claim { _socket: socket })),
            Err(Errno::ADDRINUSE) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Err(Errno::ADDRINUSE.into())
}

/// The addresses of the netfilter sockets that are in the group.
fn claims() -> io::Result<Vec<u32>> {
    let claim = |line: &str| {
        let mut fields = line.split_whitespace().skip(1);
        let (protocol, address, groups) = (fields.next()?, fields.next()?, fields.next()?);
        let is_claim = protocol.parse() == Ok(libc::NETLINK_NETFILTER)
            && u32::from_str_radix(groups, 16) == Ok(GROUP);
        address.parse().ok().filter(|_| is_claim)
    };
    let text = fs::read_to_string("/proc/self/net/netlink")?;
    Ok(text.lines().filter_map(claim).collect())
}
