//! Every later release must read `v1.txt`, so it is never edited: a new version adds its own.

use std::{
    fs::File,
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use super::{
    batch::{Batch, parse},
    link::{Receiver, Rendezvous, Sender, Verdict},
};
use crate::net::descriptors;

const V1: &[u8] = include_bytes!("v1.txt");

fn sockets(count: usize) -> Vec<OwnedFd> {
    Vec::from_iter((0..count).map(|_| File::open("/dev/null").unwrap().into()))
}

#[test]
fn version_1_is_read_whole() {
    let arrived = parse(V1, sockets(3)).unwrap();
    assert_eq!(arrived[0].unsent, [b"GET / HTTP/1.1\n", &b""[..]]);
    assert_eq!(arrived[1].unsent, [b"up\n", &b"down\n"[..]]);
    assert!(arrived[0].server.is_none() && arrived[1].server.is_some());
    let mut again = Batch::default();
    for it in arrived {
        again.add(it.saved, &[], it.unsent).unwrap();
    }
    assert_eq!(str::from_utf8(&again.bytes), str::from_utf8(V1));
}

#[test]
fn a_batch_that_lacks_bytes_or_sockets_or_has_more_is_refused() {
    assert!((0..V1.len()).all(|length| parse(&V1[..length], sockets(3)).is_none()));
    assert!(parse(V1, sockets(2)).is_none() && parse(V1, sockets(4)).is_none());
}

/// Both ends of a link on which one connection has been offered.
async fn offered() -> (Sender, Receiver) {
    let rendezvous = Rendezvous::create().unwrap();
    let mut sender = Sender::call(&rendezvous.outgoing).unwrap();
    let link = descriptors::receive(&rendezvous.incoming)
        .unwrap()
        .remove(0);
    let receiver = Receiver::greet(link).unwrap();
    sender.greeted().await.unwrap();
    let socket = sockets(1);
    let (bytes, sockets) = (b"bytes".to_vec(), vec![socket[0].as_raw_fd()]);
    sender.send(&Batch { bytes, sockets }).unwrap();
    let (bytes, sockets) = receiver.receive().await.unwrap();
    assert_eq!((&bytes[..], sockets.len()), (&b"bytes"[..], 1));
    (sender, receiver)
}

#[tokio::test]
async fn exactly_one_side_has_a_connection_whichever_acts_first() {
    let (sender, receiver) = offered().await;
    receiver.commit(&[Verdict::Taken]).unwrap();
    assert_eq!(sender.verdicts(1, Duration::ZERO).await, [Verdict::Taken]);

    let (sender, receiver) = offered().await;
    assert_eq!(sender.verdicts(1, Duration::ZERO).await, [Verdict::Later]);
    assert!(receiver.commit(&[Verdict::Taken]).is_err());

    let (sender, receiver) = offered().await;
    drop(receiver);
    assert_eq!(sender.verdicts(1, Duration::MAX).await, [Verdict::Later]);
}
