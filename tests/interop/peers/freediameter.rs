//! freeDiameter, with an extension of ours as its application.

use std::path::Path;
use std::process::Command;

use super::{Role, Setup, compiled};
use crate::network::{self, ADDRESS, Transport};

pub fn launch(setup: &Setup, transport: Transport, dir: &Path) -> Command {
    network::require_private_namespace();
    let Setup { host, watchdog, .. } = setup;
    let (identity, realm, port) = (host.identity, host.realm(), host.port);
    let credentials = format!(
        "TLS_Cred = \"pki/{identity}.pem\", \"pki/{identity}.key\"; TLS_CA = \"pki/ca.pem\";"
    );
    let clear = format!("Port = {port}; SecPort = 0;");
    let tls = format!("Port = 0; SecPort = {port}; {credentials}");
    let only = |version| format!("{tls} TLS_Prio = \"NORMAL:-VERS-ALL:+VERS-TLS{version}\";");
    // In its access list, ALLOW_IPSEC means "without TLS".
    let (listener, dial_flags, access_flags) = match transport {
        Transport::Tcp | Transport::Sctp => (clear, "No_TLS;", "ALLOW_IPSEC"),
        Transport::Tls12 => (only("1.2"), "", ""),
        Transport::Tls13 => (only("1.3"), "", ""),
        Transport::SctpTls => (tls, "", ""),
        Transport::InbandTls => (clear + &credentials, "TLS_old_method;", "ALLOW_OLD_TLS"),
    };
    let on_sctp = matches!(transport, Transport::Sctp | Transport::SctpTls);
    let protocols = if on_sctp { "No_TCP;" } else { "No_SCTP;" };
    let dial = setup.dials.map_or(String::new(), |to| {
        let place = format!("ConnectTo = \"{ADDRESS}\"; Port = {};", to.port);
        format!("ConnectPeer = {:?} {{ {place} {dial_flags} }};", to.identity)
    });
    let relaying = if setup.role == Role::Relay { "" } else { "NoRelay;" };
    let extension = compiled().join("interop.fdx");
    // dict_dcca supplies an AVP that Caliper does not know.
    let configuration = format!(
        "Identity = {identity:?}; Realm = {realm:?};
         ListenOn = \"{ADDRESS}\"; {protocols} No_IPv6; {listener}
         TcTimer = 1; TwTimer = {watchdog}; {relaying}
         LoadExtension = \"dict_nasreq.fdx\";
         LoadExtension = \"dict_dcca.fdx\";
         LoadExtension = \"rt_redirect.fdx\";
         LoadExtension = \"acl_wl.fdx\" : \"access.conf\";
         LoadExtension = {extension:?};
         {dial}\n"
    );
    std::fs::write(dir.join("freediameter.conf"), configuration).unwrap();
    std::fs::write(dir.join("access.conf"), format!("{access_flags} *.visited.example\n")).unwrap();
    let mut command = Command::new("freeDiameterd");
    command.args(["-c", "freediameter.conf"]).env("INTEROP_ROLE", setup.role_name());
    command
}
