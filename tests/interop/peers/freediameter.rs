//! freeDiameter, with an extension of ours as its application.

use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

use tempfile::TempDir;

use super::{Role, Setup, compile};
use crate::network::{self, ADDRESS, Transport};

fn extension() -> &'static Path {
    static BUILT: OnceLock<TempDir> = OnceLock::new();
    let step = "cc -shared -fPIC -Wall -o interop.fdx {}/freediameter/application.c \
                {}/freediameter/events.c -lfdcore -lfdproto -lgnutls";
    BUILT.get_or_init(|| compile(&[step])).path()
}

pub fn launch(setup: &Setup, transport: Transport, dir: &Path) -> Command {
    network::require_private_namespace();
    let Setup { host, watchdog, .. } = setup;
    let (identity, realm, port) = (host.identity, host.realm(), host.port);
    let tls = |version| {
        format!(
            "Port = 0; SecPort = {port};
             TLS_Cred = \"pki/{identity}.pem\", \"pki/{identity}.key\"; TLS_CA = \"pki/ca.pem\";
             TLS_Prio = \"NORMAL:-VERS-ALL:+VERS-TLS{version}\";"
        )
    };
    // In its access list, ALLOW_IPSEC means "without TLS".
    let (listener, dial_flags, access_flags) = match transport {
        Transport::Tcp => (format!("Port = {port}; SecPort = 0;"), "No_TLS;", "ALLOW_IPSEC"),
        Transport::Tls12 => (tls("1.2"), "", ""),
        Transport::Tls13 => (tls("1.3"), "", ""),
    };
    let dial = setup.dials.map_or(String::new(), |to| {
        let place = format!("ConnectTo = \"{ADDRESS}\"; Port = {};", to.port);
        format!("ConnectPeer = {:?} {{ {place} {dial_flags} }};", to.identity)
    });
    let relaying = if setup.role == Role::Relay { "" } else { "NoRelay;" };
    let extension = extension().join("interop.fdx");
    // dict_dcca supplies an AVP that Caliper does not know.
    let configuration = format!(
        "Identity = {identity:?}; Realm = {realm:?};
         ListenOn = \"{ADDRESS}\"; No_SCTP; No_IPv6; {listener}
         TcTimer = 1; TwTimer = {watchdog}; {relaying}
         LoadExtension = \"dict_nasreq.fdx\";
         LoadExtension = \"dict_dcca.fdx\";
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
