//! `capture: Redirect`: an nftables table in the pod's network namespace.
//!
//! It is written over netlink, so that the image needs no program but Larder's own. The numbers are those of
//! `linux/netfilter/nf_tables.h`; the result is what `nft` makes of:
//!
//! ```text
//! table inet larder { chain capture { type nat hook prerouting priority -99; tcp dport FROM redirect to :TO } }
//! ```

use std::{io, time::Duration};

use anyhow::Context;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketType, netlink, recv, send, socket,
    sockopt::{Timeout, set_socket_timeout},
};

const TABLE: &[u8] = b"larder\0";
const CHAIN: &[u8] = b"capture\0";

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
const NEW_TABLE: u16 = SUBSYSTEM << 8;
const DELETE_TABLE: u16 = SUBSYSTEM << 8 | 2;
const NEW_CHAIN: u16 = SUBSYSTEM << 8 | 3;
const NEW_RULE: u16 = SUBSYSTEM << 8 | 6;

const REQUEST: u16 = 1;
const ACKNOWLEDGE: u16 = 4;
const CREATE_AND_APPEND: u16 = 0x400 | 0x800;
const FAMILY_INET: u8 = 1;
const HOOK_PREROUTING: u32 = 0;
/// Just after iptables' NAT, so that a mesh's inbound rules are never passed by.
const PRIORITY: i32 = -99;
const REGISTER: [u8; 4] = 1u32.to_be_bytes();

pub fn parse_ports(text: &str) -> Result<(u16, u16), &'static str> {
    let ports = text.split_once(':').and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
    ports.ok_or("must be two ports, such as 8080:7480")
}

/// Replaces the table in one transaction, so that running it again changes nothing.
pub fn install(ports: &[(u16, u16)]) -> anyhow::Result<()> {
    let table = attribute(1, TABLE);
    let hook = nested(4, [attribute(1, &HOOK_PREROUTING.to_be_bytes()), attribute(2, &PRIORITY.to_be_bytes())]);
    let chain = [table.clone(), attribute(3, CHAIN), hook, attribute(7, b"nat\0")].concat();
    let mut changes =
        vec![(NEW_TABLE, table.clone()), (DELETE_TABLE, table.clone()), (NEW_TABLE, table), (NEW_CHAIN, chain)];
    changes.extend(ports.iter().map(|&(from, to)| (NEW_RULE, rule(from, to))));
    commit(&changes).context("cannot redirect the port; this needs NET_ADMIN, and nf_tables in the node's kernel")
}

fn rule(from: u16, to: u16) -> Vec<u8> {
    let number = |kind, value: u32| attribute(kind, &value.to_be_bytes());
    let value = |kind, bytes: &[u8]| nested(kind, [attribute(1, bytes)]);
    let step =
        |name: &str, data: Vec<Vec<u8>>| nested(1, [attribute(1, format!("{name}\0").as_bytes()), nested(2, data)]);
    let equals = |bytes: &[u8]| step("cmp", vec![attribute(1, &REGISTER), number(2, 0), value(3, bytes)]);
    let load_protocol = step("meta", vec![attribute(1, &REGISTER), number(2, 16)]);
    let load_destination_port =
        step("payload", vec![attribute(1, &REGISTER), number(2, 2), number(3, 2), number(4, 2)]);
    let load_new_port = step("immediate", vec![attribute(1, &REGISTER), value(2, &to.to_be_bytes())]);
    let redirect = step("redir", vec![attribute(1, &REGISTER)]);
    let tcp = [6];
    let steps =
        [load_protocol, equals(&tcp), load_destination_port, equals(&from.to_be_bytes()), load_new_port, redirect];
    [attribute(1, TABLE), attribute(2, CHAIN), nested(4, steps)].concat()
}

fn commit(changes: &[(u16, Vec<u8>)]) -> io::Result<()> {
    let mut batch = message(BATCH_BEGIN, REQUEST, 0, SUBSYSTEM, &[]);
    for (kind, attributes) in changes {
        let flags = if *kind == DELETE_TABLE { 0 } else { CREATE_AND_APPEND };
        batch.extend(message(*kind, REQUEST | ACKNOWLEDGE | flags, FAMILY_INET, 0, attributes));
    }
    batch.extend(message(BATCH_END, REQUEST, 0, SUBSYSTEM, &[]));
    let kernel = socket(AddressFamily::NETLINK, SocketType::RAW, Some(netlink::NETFILTER))?;
    set_socket_timeout(&kernel, Timeout::Recv, Some(Duration::from_secs(5)))?;
    send(&kernel, &batch, SendFlags::empty())?;
    for _ in changes {
        // Each answer is a 16-byte header, then zero or a negated errno.
        let mut answer = [0; 4096];
        recv(&kernel, &mut answer[..], RecvFlags::empty())?;
        match i32::from_ne_bytes([answer[16], answer[17], answer[18], answer[19]]) {
            0 => {}
            negated => return Err(io::Error::from_raw_os_error(-negated)),
        }
    }
    Ok(())
}

fn message(kind: u16, flags: u16, family: u8, resource: u16, attributes: &[u8]) -> Vec<u8> {
    let length = (20 + attributes.len() as u32).to_ne_bytes();
    let sequence_and_port = [0; 8];
    let header = [&length[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &sequence_and_port].concat();
    [&header[..], &[family, 0], &resource.to_be_bytes(), attributes].concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn nested(kind: u16, attributes: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    attribute(kind | 0x8000, &attributes.into_iter().flatten().collect::<Vec<_>>())
}
