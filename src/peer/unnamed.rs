//! A peer that is given by address and realm alone. It goes by its URL until its CEA names it.

use std::sync::Arc;

use super::{PeerId, Peers, Remote};
use crate::diameter::name::Pattern;

impl Peers {
    /// Takes on the name in a CEA, if that is a host of the realm and not otherwise our peer.
    pub(super) fn learn_name(&mut self, id: PeerId, remote: &Remote) -> Result<(), String> {
        let Some(realm) = &self.entries[self.all[id].entry].settings.realm else { return Ok(()) };
        let Remote { identity, realm: claimed, .. } = remote;
        if !claimed.eq_ignore_ascii_case(realm)
            || !Pattern::from(realm.clone()).below().matches(identity)
        {
            return Err(format!(
                "its CEA is from {identity} of realm {claimed}, not from a host of {realm}"
            ));
        }
        if self.find(identity.as_bytes()).is_some()
            || identity.eq_ignore_ascii_case(&self.local.origin.host)
        {
            return Err(format!("its CEA is from {identity}, which we know already"));
        }
        self.rename(id, identity.to_ascii_lowercase().into());
        Ok(())
    }

    pub(super) fn forget_name(&mut self, id: PeerId) {
        if let Some(placeholder) =
            self.all[id].placeholder.clone().filter(|name| *name != self.all[id].identity)
        {
            self.rename(id, placeholder);
        }
    }

    fn rename(&mut self, id: PeerId, name: Arc<str>) {
        self.release_name(&self.all[id].identity.clone());
        self.by_identity.insert(name.as_bytes().into(), id);
        self.all[id].identity = name;
        self.version += 1;
    }
}
