//! Puts a configuration's peers in force, and lets the operator switch one off. A link that
//! neither concerns is not touched.

use super::machine::State;
use super::table::Entry;
use super::{Limits, Local, MemberId, PeerId, PeerSettings, Peers, Security, Timers};
use crate::diameter::name::{PatternMap, is_identity};
use crate::diameter::values::disconnect_cause::{DO_NOT_WANT_TO_TALK_TO_YOU, REBOOTING};
use crate::throttle::Rate;

/// The entry of a peer that a reload has removed, until it has gone.
const REMOVED: &str = "(removed)";

pub(crate) struct Roster {
    pub local: Local,
    pub entries: Vec<PeerSettings>,
    pub timers: Timers,
    pub limits: Limits,
    pub membership: PatternMap<Option<MemberId>>,
}

impl Peers {
    pub fn reconfigure(&mut self, roster: Roster) {
        let local = Local { state_id: self.local.state_id, ..roster.local };
        (self.local, self.timers, self.limits, self.membership) =
            (local, roster.timers, roster.limits, roster.membership);
        let old = std::mem::replace(
            &mut self.entries,
            roster.entries.into_iter().map(Entry::new).collect(),
        );
        let labels: foldhash::HashMap<String, usize> = self
            .entries
            .iter()
            .zip(0..)
            .map(|(entry, index)| (entry.label.clone(), index))
            .collect();
        self.entry_by_pattern = PatternMap::default();
        for (index, entry) in
            self.entries.iter().enumerate().filter(|(_, entry)| entry.settings.realm.is_none())
        {
            *self.entry_by_pattern.entry(&entry.settings.identity()) = Some(index);
        }
        for (entry, index) in
            old.iter().filter_map(|entry| Some((entry, *labels.get(&entry.label)?)))
        {
            self.entries[index].past_traffic = entry.past_traffic;
        }

        for id in self.all.keys().collect::<Vec<_>>() {
            let (peer, before) = (&self.all[id], &old[self.all[id].entry]);
            let entry = match peer.placeholder {
                Some(_) if labels.contains_key(&before.label) => Some(labels[&before.label]),
                Some(_) => {
                    self.exact_entry(&peer.identity).inspect(|_| self.all[id].placeholder = None)
                }
                None => self.entry_for(&peer.identity),
            };
            self.move_to(id, entry, &before.settings);
        }
        let taken: foldhash::HashSet<usize> = self.all.values().map(|peer| peer.entry).collect();
        for index in (0..labels.len()).filter(|index| !taken.contains(index)) {
            if let Some(name) = self.entries[index]
                .settings
                .standing_name()
                .filter(|name| self.find(name.as_bytes()).is_none())
            {
                self.add(&name, index);
            }
        }
        self.named_count = self.all.values().filter(|peer| !peer.transient).count();
        for link in self.links.all.values_mut() {
            link.member = link.peer.and_then(|peer| {
                self.membership.find(self.all[peer].identity.as_bytes(), |member| *member)
            });
            link.framer.iter_mut().for_each(|framer| framer.set_limit(self.limits.message_size));
        }
        self.version += 1;
    }

    fn move_to(&mut self, id: PeerId, entry: Option<usize>, before: &PeerSettings) {
        let is_exact =
            entry.is_some_and(|entry| self.entries[entry].settings.standing_name().is_some());
        if self.all[id].discovered_for.is_some() && !is_exact {
            let index = entry.unwrap_or_else(|| self.entry_for_discovered());
            (self.all[id].entry, self.all[id].is_stranger) = (index, entry.is_none());
            return self.apply_settings(id);
        }
        let index = entry.unwrap_or_else(|| self.unlisted_entry(REMOVED));
        let (peer, settings) = (&mut self.all[id], &self.entries[index].settings);
        let is_redialled = peer.connect != settings.connect
            || before.bind != settings.bind
            || before.inband_tls != settings.inband_tls;
        (peer.entry, peer.transient, peer.connect) = (index, !is_exact, settings.connect.clone());
        (peer.discovered_for, peer.is_stranger) = (None, false);
        if peer.state == State::Closed && is_redialled {
            peer.dial_at(self.now);
        }
        let is_ours = peer.initiator.is_some()
            || matches!(peer.state, State::WaitConnAck | State::WaitConnAckElect);
        let may_stay = !(is_ours && is_redialled)
            && peer.responder.is_none_or(|link| {
                let info = &self.links.all[link].info;
                match Security::of(info, settings.inband_tls) {
                    Security::Tls => true,
                    Security::Inband => before.inband_tls,
                    Security::Clear => {
                        !before.inband_tls && settings.allows_clear_text_from(info.remote.ip())
                    }
                }
            });
        let is_gone = peer.transient && peer.state == State::Closed;
        self.apply_settings(id);
        match entry {
            None => self.take_leave(id, DO_NOT_WANT_TO_TALK_TO_YOU),
            Some(_) if !may_stay || is_gone || self.all[id].leaving.is_some() => {
                self.take_leave(id, REBOOTING)
            }
            Some(_) => {}
        }
    }

    fn exact_entry(&self, identity: &str) -> Option<usize> {
        let entry = self.entry_for(identity);
        entry.filter(|entry| self.entries[*entry].settings.standing_name().is_some())
    }

    /// A `[[peer]]` that a reload has brought may have had to wait for its name to be free.
    pub(super) fn release_name(&mut self, identity: &str) {
        self.by_identity.remove(identity.as_bytes());
        if let Some(entry) = self.exact_entry(identity) {
            self.add(identity, entry);
            self.named_count += 1;
        }
    }

    /// The settings that take effect on a link as it is.
    pub(super) fn apply_settings(&mut self, id: PeerId) {
        let peer = &mut self.all[id];
        let settings = &self.entries[peer.entry].settings;
        let carried = peer.link().map_or(usize::MAX, |link| self.links.all[link].info.message_size);
        peer.message_size = settings.message_size.unwrap_or(self.limits.message_size).min(carried);
        peer.rate = Rate::succeeding(settings.rate_limit.map(Rate::new), peer.rate);
        (peer.doic, peer.capacity) = (settings.doic, settings.capacity);
        if let Some(watchdog) = &mut peer.watchdog {
            watchdog.initial = settings.watchdog.unwrap_or(self.timers.watchdog);
        }
    }

    /// An entry that no `[[peer]]` stands for, and that lets nobody in.
    pub(super) fn unlisted_entry(&mut self, label: &str) -> usize {
        self.entries.iter().rposition(|entry| entry.label == label).unwrap_or_else(|| {
            self.entries
                .push(Entry { label: label.to_owned(), ..Entry::new(PeerSettings::default()) });
            self.entries.len() - 1
        })
    }

    pub fn member_of(&self, identity: &str) -> Option<MemberId> {
        self.membership.find(identity.as_bytes(), |member| *member)
    }

    /// Lasts through reloads, but not through a restart. The DPR says REBOOTING, so that the
    /// peer keeps trying and is back as soon as it is enabled.
    pub fn set_enabled(&mut self, identity: &str, enabled: bool) -> Result<(), String> {
        let found = self.find(identity.as_bytes());
        let name = found
            .map_or(identity.to_ascii_lowercase(), |id| self.all[id].standing_name().to_owned());
        // One that only a wildcard lets in can be barred before it comes.
        let could_come = is_identity(&name) && self.entry_for(&name).is_some();
        if found.is_none() && !could_come && !self.disabled.contains(&name) {
            return Err(format!("there is no peer {identity}"));
        }
        if enabled {
            self.disabled.remove(&name);
        } else if self.disabled.len() < self.limits.peers + self.named_count {
            self.disabled.insert(name);
        } else {
            return Err("too many peers are disabled".to_owned());
        }
        let Some(id) = found else { return Ok(()) };
        let peer = &mut self.all[id];
        match enabled {
            false => self.take_leave(id, REBOOTING),
            true if peer.state == State::Closed => peer.dial_at(self.now),
            true => {}
        }
        Ok(())
    }
}
