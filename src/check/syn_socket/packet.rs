//! The bytes of a `syn` probe and of its reply.

use std::net::{IpAddr, SocketAddr};

use pnet_packet::{
    ipv4::Ipv4Packet,
    tcp::{self, MutableTcpPacket, TcpFlags, TcpPacket},
};
use socket2::SockFilter;

const PAYLOAD: &[u8] = b"HEALTH CHECK";
/// A maximum segment size of 1460: firewalls often drop a SYN that names none.
const OPTIONS: [u8; 4] = [2, 4, 0x05, 0xb4];
const HEADER: usize = 20 + OPTIONS.len();
/// Enough for an IP header with options and the fixed part of a TCP header.
const MAX_ANSWER: u32 = 80;

pub type Syn = [u8; HEADER + PAYLOAD.len()];

pub fn syn(from: SocketAddr, to: SocketAddr, sequence: u32) -> Syn {
    let mut bytes: Syn = [0; _];
    bytes[20..HEADER].copy_from_slice(&OPTIONS);
    bytes[HEADER..].copy_from_slice(PAYLOAD);
    let mut packet = MutableTcpPacket::new(&mut bytes).expect("the array holds a header");
    packet.set_source(from.port());
    packet.set_destination(to.port());
    packet.set_sequence(sequence);
    packet.set_data_offset(HEADER as u8 / 4);
    packet.set_flags(TcpFlags::SYN);
    packet.set_window(64_240);
    let unsummed = packet.to_immutable();
    let checksum = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => tcp::ipv4_checksum(&unsummed, &from, &to),
        (IpAddr::V6(from), IpAddr::V6(to)) => tcp::ipv6_checksum(&unsummed, &from, &to),
        _ => 0,
    };
    packet.set_checksum(checksum);
    bytes
}

/// The source port, destination port and sequence number with which a TCP header starts.
pub fn ports_and_sequence(start: [u8; 8]) -> (u16, u16, u32) {
    let bits = u64::from_be_bytes(start);
    ((bits >> 48) as u16, (bits >> 32) as u16, bits as u32)
}

/// A SYN+ACK or a RST+ACK.
#[derive(Debug, PartialEq)]
pub struct Reply {
    pub from: SocketAddr,
    pub to_port: u16,
    pub accepted: bool,
    acknowledged: u32,
}

impl Reply {
    /// A raw socket gives the IP header too for IPv4, but not for IPv6.
    pub fn parse(from: IpAddr, bytes: &[u8]) -> Option<Self> {
        let start = match from {
            IpAddr::V4(_) => usize::from(Ipv4Packet::new(bytes)?.get_header_length()) * 4,
            IpAddr::V6(_) => 0,
        };
        let packet = TcpPacket::new(bytes.get(start..)?)?;
        let has = |flag| packet.get_flags() & flag != 0;
        (has(TcpFlags::ACK) && has(TcpFlags::SYN | TcpFlags::RST)).then(|| Self {
            from: SocketAddr::new(from, packet.get_source()),
            to_port: packet.get_destination(),
            accepted: !has(TcpFlags::RST),
            acknowledged: packet.get_acknowledgement(),
        })
    }

    /// A server may acknowledge the SYN alone, or its payload too.
    pub fn acknowledges(&self, sequence: u32) -> bool {
        (1..=1 + PAYLOAD.len() as u32).contains(&self.acknowledged.wrapping_sub(sequence))
    }
}

/// A socket filter that keeps only the headers of packets to these ports, of which there are few.
pub fn filter(ipv6: bool, ports: &[u16]) -> Vec<SockFilter> {
    use libc::{BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX};
    use libc::{BPF_MSH, BPF_RET};
    let step = |code: u32, if_true, value| SockFilter::new(code as u16, if_true, 0, value);
    let tcp_offset = if ipv6 { BPF_IMM } else { BPF_B | BPF_MSH };
    let mut program = vec![
        step(BPF_LDX | tcp_offset, 0, 0),
        step(BPF_LD | BPF_H | BPF_IND, 0, 2),
    ];
    for (index, port) in ports.iter().enumerate() {
        let to_keep = (ports.len() - index) as u8;
        program.push(step(BPF_JMP | BPF_JEQ, to_keep, u32::from(*port)));
    }
    program.extend([step(BPF_RET, 0, 0), step(BPF_RET, 0, MAX_ANSWER)]);
    program
}

#[cfg(test)]
mod tests;
