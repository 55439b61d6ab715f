use super::*;

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn segment(flags: u8, acknowledged: u32) -> [u8; 20] {
    let mut bytes = [0; 20];
    let mut packet = MutableTcpPacket::new(&mut bytes).unwrap();
    packet.set_source(80);
    packet.set_destination(4000);
    packet.set_flags(flags);
    packet.set_acknowledgement(acknowledged);
    bytes
}

#[test]
fn a_syn_carries_its_label_and_a_valid_checksum() {
    let bytes = syn(address("127.0.0.1:4000"), address("127.0.0.2:80"), 7);
    assert_eq!((bytes[12], bytes[13]), (0x60, 0x02));
    assert_eq!(&bytes[24..], b"HEALTH CHECK");
    let summed = [&[127, 0, 0, 1, 127, 0, 0, 2, 0, 6, 0, 36], &bytes[..]].concat();
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(pair[1]);
    assert_eq!(summed.chunks(2).map(word).sum::<u32>() % 0xffff, 0);
}

#[test]
fn only_an_answer_to_our_syn_counts() {
    let from = address("[::1]:80");
    let parse = |flags, acknowledged| Reply::parse(from.ip(), &segment(flags, acknowledged));
    let accepted = parse(TcpFlags::SYN | TcpFlags::ACK, 0).unwrap();
    assert_eq!((accepted.from, accepted.to_port), (from, 4000));
    assert!(accepted.accepted && accepted.acknowledges(u32::MAX) && !accepted.acknowledges(0));
    let refused = parse(TcpFlags::RST | TcpFlags::ACK, 113).unwrap();
    assert!(!refused.accepted && refused.acknowledges(100) && !refused.acknowledges(99));
    for flags in [TcpFlags::SYN, TcpFlags::ACK, TcpFlags::RST] {
        assert_eq!(parse(flags, 1), None);
    }
}

#[test]
fn ip_options_are_skipped_and_short_packets_ignored() {
    let from = address("127.0.0.1:80");
    let mut bytes = vec![0x46; 24];
    bytes.extend(segment(TcpFlags::SYN | TcpFlags::ACK, 1));
    assert_eq!(Reply::parse(from.ip(), &bytes).unwrap().from, from);
    for length in 0..bytes.len() {
        assert_eq!(Reply::parse(from.ip(), &bytes[..length]), None);
    }
}
