//! A context's Access-Requests and DHCP exchanges: the first, and the renewals.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv6Net};
use tokio::time::Instant;

use super::activation::Denial;
use super::attributes::{Attributes, standard};
use super::context::Context;
use super::grant::{Grant, Term, unmet_restriction};
use super::servers::WAITS;
use crate::dhcp::{Client, Denied};
use crate::diameter::avp;
use crate::gprs::gtp::cause;
use crate::gprs::pco::{Credentials, Proof};
use crate::radius::attribute::*;
use crate::radius::{Code, MAX_VALUE_LEN, Packet, PacketBuilder};

const MAX_PASSWORD_LEN: usize = 128;

fn unauthentic(reason: impl std::fmt::Display) -> Denial {
    Denial::new(cause::AUTHENTICATION_FAILED, reason)
}

/// Whether a mobile can have this as its static address.
fn is_of_a_host(address: &Ipv4Addr) -> bool {
    (1..224).contains(&address.octets()[0]) && !address.is_loopback()
}

/// Whether a mobile can have this as its static prefix.
fn is_of_a_link(prefix: &Ipv6Net) -> bool {
    !prefix.addr().is_multicast() && !prefix.addr().is_unicast_link_local()
}

impl Context {
    fn given_credentials(&self) -> Result<Credentials, Denial> {
        let (given, apn) = (
            self.activation
                .options
                .as_ref()
                .map_or(Ok(None), |options| options.credentials.clone()),
            &self.activation.apn.settings,
        );
        let usual = || {
            Some(Credentials {
                user: apn.user.clone()?.into(),
                proof: Proof::Pap(apn.password.as_ref()?.expose().as_bytes().to_vec().into()),
            })
        };
        let credentials =
            given.map_err(unauthentic)?.filter(|given| !given.user.is_empty()).or_else(usual);
        match credentials.ok_or_else(|| unauthentic("there is neither PAP nor CHAP with a name"))? {
            Credentials { proof: Proof::Pap(password), user }
                if password.len() > MAX_PASSWORD_LEN || user.len() > MAX_VALUE_LEN =>
            {
                Err(unauthentic("the name or the password is too long"))
            }
            credentials => Ok(credentials),
        }
    }

    /// Whether RADIUS is to give the IPv4 address, and the IPv6 prefixes.
    fn wants_of_radius(&self) -> [bool; 2] {
        let wanted = self.activation.wanted;
        [
            wanted.v4.is_some() && self.activation.apn.dhcp.is_none(),
            wanted.v6.is_some() && self.early_prefix.is_none(),
        ]
    }

    /// Gives the grant of an Accept, and the restriction in it that we cannot meet, if any.
    async fn ask(
        &self,
        Credentials { user, proof }: &Credentials,
        named: &Attributes,
    ) -> Result<(Grant, Option<String>), Denial> {
        self.ggsn.wait_for_accounting_on().await;
        let ([v4, v6], place, asked) =
            (self.wants_of_radius().map(u8::from), self.sgsn().place, Instant::now());
        let fill = |request: &mut PacketBuilder<'_>| {
            request.put(USER_NAME, user);
            match proof {
                Proof::Pap(password) => {
                    let hidden = request.hidden(password);
                    request.put(USER_PASSWORD, &hidden)
                }
                Proof::Chap { identifier, digest, challenge } => request
                    .put_parts(CHAP_PASSWORD, &[&[*identifier], digest])
                    .put(CHAP_CHALLENGE, challenge),
            };
            named
                .clone()
                .put(avp::TGPP_ALLOCATE_IP_TYPE.id(), [v4 | v6 << 1])
                .append(&self.description)
                .append(&place)
                .write(request);
        };
        let reply = self
            .activation
            .apn
            .ask((Code::ACCESS_REQUEST, &WAITS), &self.ggsn.identity, fill)
            .await
            .map_err(|error| Denial::new(cause::NO_RESOURCES, error))?;
        let reply = Packet::from_checked(&reply);
        match reply.code() {
            Code::ACCESS_ACCEPT => Ok((Grant::read(reply, asked), unmet_restriction(reply))),
            _ => Err(unauthentic(reply.text(REPLY_MESSAGE).unwrap_or("authentication failed"))),
        }
    }

    /// Fills in the credentials, the grant and the lease.
    pub(super) async fn log_in(&mut self) -> Result<(), Denial> {
        let (credentials, wanted) = (self.given_credentials()?, self.activation.wanted);
        let not_theirs = |what: String| {
            Denial::new(
                cause::UNKNOWN_ADDRESS_OR_TYPE,
                format_args!("{what} is not the subscriber's"),
            )
        };
        let address = wanted.v4.filter(|wish| !wish.is_unspecified());
        let prefix = wanted
            .v6
            .map(|wish| Ipv6Net::new_assert(wish, 64).trunc())
            .filter(|wish| !wish.addr().is_unspecified());
        if let Some((prefix, early)) = prefix
            .zip(self.ggsn.table().early.as_mut())
            .filter(|(prefix, early)| early.settings.prefixes.0.contains(prefix))
        {
            self.early_prefix = Some(
                early
                    .claim(&self.activation.imsi, prefix)
                    .then_some(prefix)
                    .ok_or_else(|| not_theirs(prefix.to_string()))?,
            );
        }
        let wishes = Grant { address, prefixes: prefix.into_iter().collect(), ..Grant::default() };
        let restriction;
        (self.grant, restriction) = self.ask(&credentials, &wishes.addresses()).await?;
        let (user, [_, wants_prefixes]) =
            (String::from_utf8_lossy(&credentials.user).into_owned(), self.wants_of_radius());
        self.credentials = Some(credentials);
        if let Some(restriction) = restriction {
            return Err(unauthentic(restriction));
        }

        let grant = &mut self.grant;
        grant.address =
            grant.address.filter(|address| wanted.v4.is_some() && !address.is_unspecified());
        if !wants_prefixes {
            (grant.prefixes, grant.delegated) =
                (self.early_prefix.into_iter().collect(), Vec::new());
        }
        if wanted.v4.is_some() {
            self.lease_from_dhcp(user, self.grant.address.or(address)).await?;
        }
        let grant = &mut self.grant;
        if grant.address.is_none() && grant.leaves_address {
            grant.address = address.filter(is_of_a_host);
        }
        if grant.prefixes.is_empty() && grant.leaves_prefix {
            grant.prefixes.extend(prefix.filter(is_of_a_link));
        }
        match (
            address.filter(|wish| grant.address != Some(*wish)),
            prefix.filter(|wish| !grant.prefixes.contains(wish)),
        ) {
            (Some(wish), _) => Err(not_theirs(wish.to_string())),
            (_, Some(wish)) => Err(not_theirs(wish.to_string())),
            _ if grant.address.is_none() && grant.prefixes.is_empty() => Err(Denial::new(
                cause::NO_ADDRESS,
                "the server has given no address of the PDP type",
            )),
            _ => self.hold_addresses(),
        }
    }

    /// Refuses the context if another has any of its addresses, or may be given one by soliciting.
    fn hold_addresses(&mut self) -> Result<(), Denial> {
        let (mut table, wanted) = (self.ggsn.table(), self.grant.networks());
        let solicited = table.early.as_ref().map(|early| IpNet::V6(early.settings.prefixes.0));
        let is_taken = |net: &IpNet| {
            let is_solicited =
                solicited.is_some_and(|range| range.contains(net) || net.contains(&range));
            table.is_held(&self.activation.apn, *net) || is_solicited && self.early_prefix.is_none()
        };
        let taken: Vec<_> = wanted.iter().copied().filter(is_taken).collect();
        let Some(first) = taken.first() else {
            table.hold(self.teid, &wanted);
            return Ok(());
        };
        // Our Stop must not name it, or the server might take it from its holder.
        self.grant.give_up(&taken);
        Err(Denial::new(
            cause::NO_ADDRESS,
            format_args!("{first} is another context's, or overlaps ggsn.solicit_first"),
        ))
    }

    async fn lease_from_dhcp(
        &mut self,
        user: String,
        fixed: Option<Ipv4Addr>,
    ) -> Result<(), Denial> {
        let Some((source, relay)) = self.activation.apn.dhcp.clone().zip(self.ggsn.dhcp.as_ref())
        else {
            return Ok(());
        };
        // Many mobiles may share a name, and one mobile may have several contexts.
        let (client, asked) = (
            Client {
                source,
                identifier: format!("{user}#{}.{}", self.activation.imsi, self.activation.nsapi),
            },
            Instant::now(),
        );
        let granted = relay
            .allocate(&client, fixed, &[])
            .await
            .map_err(|denied| Denial::new(cause::NO_ADDRESS, denied))?;
        self.grant.address = Some(granted.binding.address);
        self.grant
            .name_servers
            .extend(granted.name_servers.into_iter().map(std::net::IpAddr::from));
        self.lease = Some((client, granted.binding, Term::new(asked, granted.seconds, true)));
        Ok(())
    }

    /// Whatever is due. Returns whether the context may go on; silence leaves it its time.
    pub(super) async fn renew(&mut self) -> bool {
        let (asked, ggsn) = (Instant::now(), self.ggsn.clone());
        if let Some(((client, binding, term), relay)) = self.lease.as_mut().zip(ggsn.dhcp.as_ref())
            && term.is_some_and(|term| term.due() <= asked)
        {
            match relay.renew(client, *binding).await {
                Ok(granted) => {
                    (*binding, *term) = (granted.binding, Term::new(asked, granted.seconds, true))
                }
                Err(Denied::Nak) => return false,
                Err(_) => term.iter_mut().for_each(Term::postpone),
            }
        }
        let Some(credentials) = self
            .credentials
            .as_ref()
            .filter(|_| self.grant.term.is_some_and(|term| term.due() <= asked))
        else {
            return true;
        };
        let (mut named, [of_v4, of_v6], old) =
            (self.grant.addresses(), self.wants_of_radius(), &self.grant);
        named.put(standard(STATE), old.state.as_deref().unwrap_or_default());
        // A server that does not repeat an address has not changed it.
        let keeps = |old: &[Ipv6Net], new: &[Ipv6Net]| {
            !of_v6 || new.is_empty() || old.iter().all(|prefix| new.contains(prefix))
        };
        let is_same = |new: &Grant| {
            new.address.is_none_or(|address| {
                !address.is_unspecified()
                    && (!of_v4 || old.address.is_none_or(|ours| ours == address))
            }) && keeps(&old.prefixes, &new.prefixes)
                && keeps(&old.delegated, &new.delegated)
        };
        match self.ask(credentials, &named).await {
            Ok((new, None)) if is_same(&new) => {
                // Its records keep the Class that they began with, and so stay one session's.
                (self.grant.term, self.grant.state) = (new.term, new.state);
                (self.grant.idle_timeout, self.grant.interim) = (new.idle_timeout, new.interim);
            }
            Err(Denial(cause::NO_RESOURCES, reason)) => {
                ggsn.complain(format_args!("a renewal has had no answer: {reason}"));
                self.grant.term.iter_mut().for_each(Term::postpone);
            }
            _ => return false,
        }
        true
    }
}
