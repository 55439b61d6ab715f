//! Which addresses are this host's own.

use std::{io, net::IpAddr};

use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

/// Where the fields of `nlmsghdr` and `rtmsg` lie, and where attributes begin.
const KIND: usize = 4;
const FLAGS: usize = 6;
const FAMILY: usize = 16;
const PREFIX_LENGTH: usize = 17;
const ROUTE_TYPE: usize = 23;
const ATTRIBUTES: usize = 28;

/// Asks the routing table, as `fib daddr type local` does. A `bind` would not tell: with the sysctl
/// `ip_nonlocal_bind`, it takes any address.
pub fn is_local(ip: IpAddr) -> io::Result<bool> {
    let (family, address) = match ip {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    let mut request = vec![0; ATTRIBUTES];
    request[..KIND].copy_from_slice(&((ATTRIBUTES + 4 + address.len()) as u32).to_ne_bytes());
    request[KIND..FLAGS].copy_from_slice(&libc::RTM_GETROUTE.to_ne_bytes());
    request[FLAGS..][..2].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
    (request[FAMILY], request[PREFIX_LENGTH]) = (family as u8, address.len() as u8 * 8);
    request.extend((4 + address.len() as u16).to_ne_bytes());
    request.extend(libc::RTA_DST.to_ne_bytes());
    request.extend(address);

    let (netlink, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
    let socket = socket_with(netlink, SocketType::RAW, flags, None)?;
    send(&socket, &request, SendFlags::empty())?;
    // The kernel answers within the send, and with an error if there is no route.
    let mut reply = [0; ATTRIBUTES];
    recv(&socket, &mut reply[..], RecvFlags::DONTWAIT)?;
    Ok(reply[KIND..FLAGS] == libc::RTM_NEWROUTE.to_ne_bytes()
        && reply[ROUTE_TYPE] == libc::RTN_LOCAL)
}
