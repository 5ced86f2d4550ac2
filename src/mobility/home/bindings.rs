//! What an authentic request does to a mobile node's bindings: RFC 5944 sections 3.8.2.2 and 5.7.

use std::net::Ipv4Addr;

use super::{HomeAgent, Node};
use crate::diameter::values::termination_cause::LOGOUT;
use crate::mip::{Replay, Reply, Request, SIMULTANEOUS, code, is_assigned, timestamp};
use crate::mobility::Clock;
use crate::mobility::desk::Desk;
use crate::mobility::settings::as_lifetime;
use crate::random;

const MAX_BINDINGS: usize = 4;
const HIGH_HALF: u64 = !0 << 32;

impl HomeAgent {
    /// The error is the denial, whose identification lets the mobile node fall into step.
    pub(super) fn check_timestamp(
        &self,
        nai: &str,
        request: &Request<'_>,
        clock: Clock,
    ) -> Result<(), Reply<'static>> {
        let by_time = self.nodes.get(nai).filter(|node| node.replay == Replay::Timestamps);
        let last = by_time.map(|node| &node.identification).or(self.departed.get(nai));
        let ahead_of = |other: u64| request.identification.wrapping_sub(other) as i64;
        let (ours, tolerance) =
            (timestamp(clock.date), self.settings.clock_tolerance.as_secs() << 32);
        match ahead_of(ours).unsigned_abs() <= tolerance
            && last.is_none_or(|last| ahead_of(*last) > 0)
        {
            true => Ok(()),
            false => Err(mismatch(request, ours)),
        }
    }

    pub(super) fn check_identification(
        &self,
        node: &Node,
        request: &Request<'_>,
        clock: Clock,
    ) -> Result<(), Reply<'static>> {
        match node.replay {
            Replay::Timestamps => self.check_timestamp(&node.service.nai, request, clock),
            Replay::Nonces if (request.identification ^ node.identification) & HIGH_HALF == 0 => {
                Ok(())
            }
            // The nonce stays, or a replay could keep the mobile node out of step.
            Replay::Nonces => Err(mismatch(request, node.identification)),
        }
    }

    /// What is wrong with a request whatever its keys.
    pub(super) fn check_fields(
        &self,
        nai: &str,
        request: &Request<'_>,
        clock: Clock,
    ) -> Result<(), Reply<'static>> {
        if is_assigned(&request.home_agent) && request.home_agent != self.address() {
            return Err(Reply {
                home_agent: self.address(),
                ..request.reply(code::UNKNOWN_HOME_AGENT)
            });
        }
        let bindings = self.nodes.get(nai).into_iter().flat_map(|node| &node.bindings);
        let others =
            bindings.filter(|(care_of, until)| *care_of != request.care_of && clock.now < *until);
        if request.flags & SIMULTANEOUS != 0
            && request.lifetime > 0
            && others.count() >= MAX_BINDINGS
        {
            return Err(request.reply(code::TOO_MANY_BINDINGS));
        }
        Ok(())
    }

    /// Takes a node that is in neither table, and gives the acceptance.
    pub(super) fn bind(
        &mut self,
        mut node: Node,
        request: &Request<'_>,
        desk: &mut Desk,
    ) -> Reply<'static> {
        let (clock, home_address) = (desk.clock, node.service.home_address);
        let limit = node.service.authorized_until.min(node.key_expires);
        let lifetime = request.lifetime.min(as_lifetime(self.settings.max_lifetime));
        let keeps_others = match request.lifetime {
            0 => ![home_address, request.home_address].contains(&request.care_of),
            _ => request.flags & SIMULTANEOUS != 0,
        };
        node.bindings.retain(|(care_of, until)| {
            keeps_others && *care_of != request.care_of && clock.now < *until
        });
        node.bindings
            .extend((lifetime > 0).then(|| (request.care_of, clock.after(lifetime).min(limit))));
        node.identification = match node.replay {
            Replay::Timestamps => request.identification,
            Replay::Nonces => with_high_half(request, u64::from_be_bytes(random::bytes())),
        };
        let reply = Reply {
            lifetime: lifetime.min(clock.seconds_until(limit)),
            home_address,
            home_agent: self.address(),
            identification: node.identification,
            ..request.reply(code::ACCEPTED)
        };
        match node.bindings.iter().map(|(_, until)| *until).max() {
            Some(last) => {
                self.by_address.insert(home_address, node.service.nai.clone());
                self.nodes.insert(node.service.nai.clone(), node, last.min(limit));
            }
            None => self.see_off(node, LOGOUT, desk),
        }
        reply
    }

    /// Whether it is one of `range`.
    pub(super) fn gives_out(&self, address: Ipv4Addr) -> bool {
        let is_within = |(first, last)| (first..=last).contains(&address);
        self.settings.range.is_some_and(|range| is_within(range.hosts()))
            && address != self.address()
    }

    pub(super) fn free_address(&mut self) -> Option<Ipv4Addr> {
        let (first, last) = self.settings.range?.hosts();
        let size = last.to_bits() - first.to_bits() + 1;
        (0..size).find_map(|_| {
            let address = Ipv4Addr::from_bits(first.to_bits() + self.cursor % size);
            self.cursor = (self.cursor + 1) % size;
            (self.gives_out(address) && !self.by_address.contains_key(&address)).then_some(address)
        })
    }
}

fn with_high_half(request: &Request<'_>, of: u64) -> u64 {
    of & HIGH_HALF | request.identification & !HIGH_HALF
}

fn mismatch(request: &Request<'_>, ours: u64) -> Reply<'static> {
    Reply {
        identification: with_high_half(request, ours),
        ..request.reply(code::IDENTIFICATION_MISMATCH)
    }
}
