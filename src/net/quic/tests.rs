use std::{io::Read, net::UdpSocket, time::Duration};

use super::*;
use crate::net::listen::{self, Transport};

/// A packet of one byte from 192.0.2.1:443 to 192.0.2.2. Every later release must read it.
const VERSION_1: &str = "01\
    00000000000000000000ffffc0000201\
    01bb00000000\
    00000000000000000000ffffc0000202\
    40";

fn group(size: usize, relays: HashMap<Key, Arc<Socket>>) -> (Group, SocketAddr) {
    let mut address = "127.0.0.1:0".parse().unwrap();
    let open = |_| {
        let socket = listen::open(Transport::Udp, address).unwrap();
        address = socket.local_addr().unwrap().as_socket().unwrap();
        Arc::new(socket)
    };
    let sockets: Vec<_> = (0..size).map(open).collect();
    (Group::new(&sockets, false, relays).unwrap(), address)
}

fn read(mut socket: &Socket) -> Vec<u8> {
    socket.set_nonblocking(false).unwrap();
    let patience = Some(Duration::from_secs(20));
    socket.set_read_timeout(patience).unwrap();
    let mut bytes = [0; 128];
    let count = socket.read(&mut bytes).unwrap();
    bytes[..count].into()
}

#[test]
fn the_first_envelope_is_read_and_written() {
    let message = hex::decode(VERSION_1).unwrap();
    let datagram = unwrap(&message).unwrap();
    assert_eq!(datagram.from.to_string(), "192.0.2.1:443");
    assert_eq!(datagram.to, Some([192, 0, 2, 2].into()));
    assert_eq!([&envelope(&datagram), datagram.bytes].concat(), message);
    assert!(unwrap(&message[..38]).is_none());
}

#[test]
fn the_kernel_picks_the_socket_that_a_key_names() {
    let (group, address) = group(4, HashMap::new());
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    for member in &group.members {
        let packet = [&[0x40][..], &member.key, &[0; 30]].concat();
        assert_eq!(key_of(&packet), Some(member.key));
        client.send_to(&packet, address).unwrap();
        assert_eq!(read(&member.socket), packet);
    }
}

#[test]
fn a_relay_lasts_until_either_side_lets_go() {
    let (old, _) = group(1, HashMap::new());
    let (new, _) = group(1, old.relays());
    old.release_relays();
    let (member, from) = (&old.members[0], "[fe80::1%7]:9".parse().unwrap());
    let (bytes, to) = (b"packet", None);
    assert!(new.relay(member.key, &Datagram { bytes, from, to }));
    let message = read(&member.relayed);
    let datagram = unwrap(&message).unwrap();
    assert_eq!((datagram.from, datagram.to), (from, to));
    assert_eq!(datagram.bytes, bytes);

    let relays = new.relays();
    drop(new);
    let (newest, _) = group(1, relays);
    assert_eq!(newest.relays().len(), 2, "its own and the oldest one's");
    drop(newest);
    assert_eq!(read(&member.relayed), b"");
}
