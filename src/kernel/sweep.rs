//! One walk through conntrack: ends the flows that must end, and counts the rest.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
};

use socket2::{Domain, Socket, Type};

use super::{
    conntrack::{self, Flow, Owner, Stage},
    local,
    slots::Target,
};
use crate::config::{ListenAddress, Protocol};

/// What becomes of a server's flows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FlowAction {
    Keep,
    /// UDP flows and unanswered SYNs are forgotten, so their next packet picks a server again.
    Move,
    Cut,
}

/// The flows of one listener, or of one address that is no longer listened on.
pub struct Group {
    pub id: String,
    pub protocol: Protocol,
    pub addresses: Vec<ListenAddress>,
    /// Whether new flows are forwarded.
    pub listening: bool,
    pub fates: HashMap<Target, FlowAction>,
    /// For the servers that `fates` lacks.
    pub others: FlowAction,
    /// Filled in by the walk: the open flows that are left, by server.
    pub open: HashMap<Target, u64>,
}

pub fn run(mut groups: Vec<Group>) -> io::Result<Vec<Group>> {
    let mut known = HashMap::new();
    let mut is_local = |ip| {
        if known.len() > 4096 {
            known.clear();
        }
        let ask = || local::is_local(ip).unwrap_or(false);
        *known.entry(ip).or_insert_with(ask)
    };
    conntrack::retain(
        |flow| judge(&mut groups, flow, &mut is_local),
        |flow| {
            if flow.protocol == Protocol::Tcp && flow.stage == Stage::Open {
                // An end that this does not reach is reset when it next sends.
                let _ = provoke_reset(flow.called, flow.client);
                let _ = provoke_reset(flow.source, flow.server);
            }
        },
    )?;
    Ok(groups)
}

/// Counts a flow, and says whether it stays.
pub fn judge(groups: &mut [Group], flow: &Flow, is_local: &mut impl FnMut(IpAddr) -> bool) -> bool {
    let untranslated = flow.owner == Owner::Nobody && flow.protocol == Protocol::Udp;
    if flow.stage == Stage::Ended || (flow.owner != Owner::Us && !untranslated) {
        return true;
    }
    let called = flow.called.ip();
    let find = |ip: IpAddr| {
        let fits = |at: &ListenAddress| at.ip == ip && at.ports.contains(&flow.called.port());
        let has = |g: &Group| g.protocol == flow.protocol && g.addresses.iter().any(fits);
        groups.iter().position(has)
    };
    let any = match called {
        IpAddr::V4(_) => IpAddr::from([0_u8; 4]),
        IpAddr::V6(_) => IpAddr::from([0_u8; 16]),
    };
    // Listeners come before former ones; among them, an exact address before a wildcard.
    let (exact, wildcard) = (find(called), find(any));
    let places = exact.into_iter().chain(wildcard);
    let Some(place) = places.min_by_key(|&place| !groups[place].listening) else {
        return true;
    };
    let group = &mut groups[place];
    if untranslated {
        // It began while there were no rules, and would pass them by for as long as it is used.
        return !(group.listening && (exact == Some(place) || is_local(called)));
    }

    let target = Target::from(flow.server);
    let portless = group.fates.get_key_value(&target.portless());
    let found = group.fates.get_key_value(&target).or(portless);
    let (target, fate) = found.map_or((target, group.others), |(t, fate)| (*t, *fate));
    let stays = match fate {
        FlowAction::Keep => true,
        FlowAction::Move => flow.protocol == Protocol::Tcp && flow.stage == Stage::Open,
        FlowAction::Cut => false,
    };
    if stays && flow.stage == Stage::Open {
        *group.open.entry(target).or_default() += 1;
    }
    stays
}

/// A reset needs a sequence number that conntrack does not tell. So we send a SYN on the
/// connection: its end answers with an ACK (RFC 5961), which our kernel answers with that reset.
fn provoke_reset(from: SocketAddr, to: SocketAddr) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&from.into())?;
    socket.connect(&to.into())
}
