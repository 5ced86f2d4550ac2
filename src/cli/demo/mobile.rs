//! The tour: a Mobile IP node registers through the visited network's foreign agent.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, ensure};

use super::PEERING_TIME;
use super::flow::{Flow, Hop};
use crate::cli::{Output, mip};
use crate::diameter::command;
use crate::dictionary::Dictionary;
use crate::mip::mobile_node::{Credentials, Memory, MobileNode, Wish};
use crate::mip::{Algorithm, code};
use crate::node::Node;
use crate::transport::connect_udp;

const BROKER: &str = "relay.broker.example";
/// As config/subscribers.csv has them.
const NAI: &str = "mobile@home.example";
const SPI: u32 = 4097;
const KEY: &str = "000102030405060708090a0b0c0d0e0f";

pub(super) async fn tour(
    agents: [&Node; 2],
    flow: &mut Flow,
    output: &mut Output,
) -> anyhow::Result<()> {
    let agent = address_of(agents[0])?;
    let key = hex::decode(KEY)?.into();
    let mut node = MobileNode::new(
        Credentials { nai: NAI.to_owned(), spi: SPI, algorithm: Algorithm::default(), key },
        Wish {
            agent,
            is_co_located: false,
            care_of: Ipv4Addr::LOCALHOST,
            lifetime: 1800,
            flags: 0,
        },
        Memory::new(Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED),
    );
    let socket = connect_udp(agent, None)?;
    for story in [
        "A Mobile IP node registers at a foreign agent. One round trip brings it an address and keys:",
        "It registers again with those keys, which takes no Diameter message:",
    ] {
        output.remark(format_args!("\n{story}"))?;
        let verdict = mip::register(&mut node, &socket, PEERING_TIME).await?;
        for agent in agents {
            agent.wait_for_reports(PEERING_TIME).await?;
        }
        let hops = flow.show(output)?;
        mip::report(NAI, &verdict, output)?;
        hops.iter()
            .find(is_answer_at_broker)
            .map_or(Ok(()), |hop| show_what_is_readable(hop, output))?;
        ensure!(code::is_accepted(verdict.code), "the registration was denied");
    }
    Ok(())
}

fn is_answer_at_broker(Hop { to, message, .. }: &&Hop) -> bool {
    let header = message.header();
    to == BROKER && header.command == command::AA_MOBILE_NODE && !header.is_request()
}

fn show_what_is_readable(hop: &Hop, output: &mut Output) -> anyhow::Result<()> {
    let avps = hop.message.avps().iter().map(|avp| {
        format!("\n  {:24} {:4} octets", Dictionary::builtin().avp_name(avp.id()), avp.data().len())
    });
    output.remark(format_args!(
        "\nThe session keys were in that answer. This is all that the broker saw of it:{}",
        avps.collect::<String>()
    ))
}

pub(super) fn suggestion(caliper: &str, foreign_agent: &Node) -> anyhow::Result<String> {
    Ok(format!(
        "{caliper} mip register {NAI} --agent {} --spi {SPI} --key {KEY}",
        address_of(foreign_agent)?
    ))
}

fn address_of(agent: &Node) -> anyhow::Result<SocketAddr> {
    Ok(agent.agent_addresses().first().context("the foreign agent has no [mip.foreign_agent]")?.1)
}
