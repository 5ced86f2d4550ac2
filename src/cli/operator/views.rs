//! The API's answers, as people read them.

use std::time::Duration;

use serde_json::Value;

use crate::admin::{Demanded, Status};
use crate::dictionary::Dictionary;
use crate::gateway::GatewayStatus;
use crate::routing::Explanation;
use crate::text::Printable;

/// Columns as wide as their widest cell. Peers choose some of the text.
fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<_>> = rows
        .into_iter()
        .map(|row| row.iter().map(|cell| Printable::whole(cell).to_string()).collect())
        .collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:0$}  ", (*width).min(200)))
            .collect::<String>()
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn row<const N: usize>(cells: [&dyn ToString; N]) -> Vec<String> {
    cells.iter().map(|cell| cell.to_string()).collect()
}

pub(super) fn status(status: &Status) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let mut facts = vec![
        row([&"node", &format!("{} in {}", status.identity, status.realm)]),
        row([&"running", &format!("Caliper {} for {uptime}", status.version)]),
        row([
            &"state",
            &status
                .not_ready_because
                .as_ref()
                .map_or("ready".to_owned(), |reason| format!("not ready: {reason}")),
        ]),
        row([&"peers", &format!("{} of {} open", status.peers_open, status.peers)]),
        row([&"routes", &status.routes]),
        row([&"requests", &format!("{} received, {} pending", status.requests, status.pending)]),
    ];
    if status.overload_reduction_percent > 0 {
        facts.push(row([
            &"overload",
            &format!("asking for {}% less", status.overload_reduction_percent),
        ]));
    }
    let mut parts = vec![table(facts)];
    if !status.members.is_empty() {
        let members = status
            .members
            .iter()
            .map(|member| row([&member.name, &member.requests, &member.refused]));
        parts.push(table([row([&"MEMBER", &"REQUESTS", &"REFUSED"])].into_iter().chain(members)));
    }
    if !status.refusals.is_empty() {
        let refusals = status.refusals.iter().map(|(rule, count)| row([rule, count]));
        parts.push(table([row([&"RULE", &"REFUSED"])].into_iter().chain(refusals)));
    }
    parts.extend(radius(&status.radius));
    parts.join("\n\n")
}

fn radius(GatewayStatus { clients, servers, dropped, .. }: &GatewayStatus) -> Vec<String> {
    let clients = clients.iter().map(|client| {
        let count = |code: &str| client.packets.get(code).copied().unwrap_or(0);
        let [accepts, rejects, records] =
            ["Access-Accept", "Access-Reject", "Accounting-Response"].map(count);
        row([&client.name, &accepts, &rejects, &records, &client.duplicates, &client.dropped])
    });
    let servers = servers.iter().map(|server| {
        let (state, error) = (
            if server.alive { "alive" } else { "dead" },
            server.last_error.as_deref().unwrap_or("-"),
        );
        row([&server.pool, &server.address, &state, &server.requests, &server.replies, &error])
    });
    let tables: [(Vec<String>, Vec<Vec<String>>); 3] = [
        (
            row([&"RADIUS CLIENT", &"ACCEPTS", &"REJECTS", &"RECORDS", &"DUPLICATES", &"DROPPED"]),
            clients.collect(),
        ),
        (
            row([&"POOL", &"SERVER", &"STATE", &"REQUESTS", &"REPLIES", &"LAST ERROR"]),
            servers.collect(),
        ),
        (
            row([&"RADIUS DROPPED AS", &"PACKETS"]),
            dropped.iter().map(|(reason, count)| row([&reason.label(), count])).collect(),
        ),
    ];
    let filled = tables.into_iter().filter(|(_, rows)| !rows.is_empty());
    filled.map(|(heading, rows)| table([heading].into_iter().chain(rows))).collect()
}

pub(super) fn demanded(
    Demanded { session_id, origin_host, result_code, error, ended, .. }: &Demanded,
) -> String {
    let result = result_code
        .map_or("no Result-Code".to_owned(), |code| Dictionary::builtin().result_name(code));
    let error =
        error.as_ref().map(|error| format!(" ({})", Printable::of(error))).unwrap_or_default();
    let ended = if *ended { "; ended" } else { "" };
    format!(
        "{} at {}: {result}{error}{ended}",
        Printable::of(session_id),
        Printable::of(origin_host)
    )
}

pub(super) fn peers(peers: &[Value]) -> String {
    let line = |peer: &Value| {
        let (text, traffic) = (|key: &str| peer[key].as_str().unwrap_or("-"), &peer["traffic"]);
        let state = if peer["enabled"] == false && text("state") == "closed" {
            "disabled"
        } else {
            text("state")
        };
        row([
            &text("identity"),
            &state,
            &text("member"),
            &text("address"),
            &traffic["requests_in"],
            &traffic["requests_out"],
            &peer["pending"],
            &text("last_error"),
        ])
    };
    let head =
        row([&"PEER", &"STATE", &"MEMBER", &"ADDRESS", &"IN", &"OUT", &"PENDING", &"LAST ERROR"]);
    let restarted = peers.iter().filter(|peer| peer["restarts"].as_u64() > Some(0)).map(|peer| {
        let (identity, id) =
            (Printable::whole(peer["identity"].as_str().unwrap_or("-")), &peer["origin_state_id"]);
        format!(
            "\n{identity} has restarted: Origin-State-Id {id}, changes seen {}",
            peer["restarts"]
        )
    });
    let rows = table([head].into_iter().chain(peers.iter().map(line)));
    restarted.fold(rows, |text, note| text + &note)
}

pub(super) fn explanation(explanation: &Explanation) -> String {
    let Explanation { member, rules, edited, route, peers, action, next_hop, result_code, reason } =
        explanation;
    let mut rows: Vec<_> = member.iter().map(|member| row([&"member", member])).collect();
    rows.extend(rules.iter().map(|rule| row([&"rule", rule])));
    rows.extend(
        edited
            .iter()
            .flat_map(|request| request.lines().enumerate())
            .map(|(at, line)| row([&if at == 0 { "becomes" } else { "" }, &line])),
    );
    rows.push(row([&"route", &route.as_deref().unwrap_or("none")]));
    rows.extend(
        peers.iter().map(|peer| row([&"peer", &format!("{} {}", peer.identity, peer.reason)])),
    );
    let outcome = match (next_hop, result_code) {
        (Some(peer), _) => format!("{action} to {peer}"),
        (_, Some(code)) => format!(
            "{action} with {}: {}",
            Dictionary::builtin().result_name(*code),
            reason.as_deref().unwrap_or_default()
        ),
        _ => action.clone(),
    };
    rows.push(row([&"outcome", &outcome]));
    table(rows)
}
