//! The tour: a GPRS roamer gets an address from the home ISP. We play the SGSN.

use anyhow::{Context, ensure};
use serde_json::json;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use super::PEERING_TIME;
use super::flow::Flow;
use crate::cli::Output;
use crate::gprs::gtp::{Builder, EndUserAddress, Message, cause, element, kind};
use crate::gprs::pco;
use crate::ip;
use crate::node::Node;
use crate::transport::connect_udp;

/// As config/subscribers.csv has them.
const USER: &str = "roamer@home.example";
const PASSWORD: &str = "far-from-home";
/// 001010123456789, of the network that is kept for tests.
const IMSI: [u8; 8] = [0x00, 0x01, 0x01, 0x21, 0x43, 0x65, 0x87, 0xf9];

pub(super) async fn tour(node: &Node, flow: &mut Flow, output: &mut Output) -> anyhow::Result<()> {
    let ggsn = node.ggsn().context("the GGSN has no [ggsn]")?;
    let socket = connect_udp(ggsn.address()?, None)?;
    let own = ip::octets_of(socket.local_addr()?.ip());
    let any = EndUserAddress { v4: Some([0; 4].into()), v6: Some([0; 16].into()) };
    let create = Builder::new(kind::CREATE, 0, 1)
        .put(element::IMSI, &IMSI)
        .put(element::DATA_TEID, &[0, 0, 0, 1])
        .put(element::CONTROL_TEID, &[0, 0, 0, 1])
        .put(element::NSAPI, &[5])
        .put(element::END_USER_ADDRESS, &any.encode())
        .put(element::APN, b"\x08internet")
        .put(element::PCO, &pco::with_password(USER, PASSWORD))
        .put(element::GSN_ADDRESS, &own)
        .put(element::GSN_ADDRESS, &own)
        .put(element::QOS, &[0, 0x0b, 0x92, 0x1f]);

    output.remark("\nA GPRS roamer activates a PDP context. The GGSN asks in RADIUS, and the home server leases the addresses:")?;
    let response = ask(&socket, create).await?;
    let elements = Message::parse(&response)?.elements().map_err(|(error, _)| error)?;
    let given = elements.get(element::END_USER_ADDRESS).and_then(EndUserAddress::parse);
    let (v4, v6) = given.and_then(|given| given.v4.zip(given.v6)).with_context(|| {
        format!("the GGSN answers with cause {:?}", elements.octet(element::CAUSE))
    })?;
    timeout(PEERING_TIME, ggsn.wait_for_reports())
        .await
        .context("the Start is not acknowledged")?;
    flow.show(output)?;
    output.report(
        &json!({ "pdp_context": USER, "address": v4, "ipv6_address": v6 }),
        format_args!("  {USER} has {v4} and {v6}"),
    )?;

    let teid = elements.number(element::CONTROL_TEID).context("the GGSN has given no TEID")?;
    output.remark("\nIt hangs up, and the Stop gives them back:")?;
    let response =
        ask(&socket, Builder::new(kind::DELETE, teid, 2).put(element::NSAPI, &[5])).await?;
    ensure!(
        Message::parse(&response)?.body == [element::CAUSE, cause::ACCEPTED],
        "the context was not deleted"
    );
    timeout(PEERING_TIME, ggsn.wait_for_ends()).await.context("the Stop is not acknowledged")?;
    flow.show(output).map(drop)
}

async fn ask(socket: &UdpSocket, request: Builder) -> anyhow::Result<Vec<u8>> {
    let mut response = Vec::with_capacity(2048);
    socket.send(&request.finish()).await?;
    timeout(PEERING_TIME, socket.recv_buf(&mut response))
        .await
        .context("the GGSN does not answer")??;
    Ok(response)
}
