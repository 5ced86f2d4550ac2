//! Requests from names and values as a person types them.

use super::{Dictionary, Origin};
use crate::diameter::edit::Step;
use crate::diameter::name::split_nai;
use crate::diameter::values::{accounting_record_type, auth_request_type, termination_cause};
use crate::diameter::{
    AvpId, AvpWriter, Flags, Header, Key, Message, MessageBuilder, application, avp, command,
    identifiers,
};

/// AVPs given as `Name=value` and `Group.Member=value`.
#[derive(Clone, Default)]
pub(crate) struct AvpTree(Vec<Entry>);

#[derive(Clone)]
struct Entry {
    id: AvpId,
    mandatory: bool,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Data(Vec<u8>),
    Members(AvpTree),
}

impl AvpTree {
    /// A member joins the AVP before it if that is its group; `Group=` starts a new one.
    /// `code` or `vendor:code` in place of a name sends the value as octets, with the M bit
    /// if a `!` follows.
    pub fn add(&mut self, assignment: &str, dictionary: &Dictionary) -> Result<(), String> {
        let (path, value) = assignment.split_once('=').ok_or("an AVP is written Name=value")?;
        let path = dictionary.path(path)?;
        let content = match path.is_group() && value.is_empty() {
            true => Content::Members(Self::default()),
            false => Content::Data(path.encode(value)?),
        };
        self.add_at(&path.steps, content);
        Ok(())
    }

    fn add_at(&mut self, path: &[Step], content: Content) {
        let Some((&Step { id, mandatory }, rest)) = path.split_first() else { return };
        if rest.is_empty() {
            return self.0.push(Entry { id, mandatory, content });
        }
        if !self
            .0
            .last()
            .is_some_and(|last| last.id == id && matches!(last.content, Content::Members(_)))
        {
            self.0.push(Entry { id, mandatory, content: Content::Members(Self::default()) });
        }
        if let Some(Entry { content: Content::Members(members), .. }) = self.0.last_mut() {
            members.add_at(rest, content);
        }
    }

    pub fn data(&self, id: AvpId) -> Option<&[u8]> {
        self.0.iter().find(|entry| entry.id == id).map(|entry| match &entry.content {
            Content::Data(data) => &data[..],
            Content::Members(_) => &[],
        })
    }

    pub fn write(&self, out: &mut AvpWriter) {
        for Entry { id, mandatory, content } in &self.0 {
            match content {
                Content::Data(data) => out.put_data(*id, *mandatory, data),
                Content::Members(members) => {
                    out.group(Key::new(id.code, id.vendor, *mandatory), |out| members.write(out))
                }
            };
        }
    }
}

/// A request in the making: its command, and the AVPs given so far.
pub(crate) struct Draft {
    command: u32,
    application: u32,
    proxiable: bool,
    required: Vec<AvpId>,
    pub avps: AvpTree,
}

impl Dictionary {
    /// `name` is like "AAR", "AA-Request" or "265".
    pub(crate) fn command_code(&self, name: &str) -> Result<u32, String> {
        let typed = name.to_lowercase();
        let known = self.commands.iter().find(|command| {
            let (short, long) = (command.short.to_lowercase(), command.name.to_lowercase());
            [
                format!("{short}r"),
                format!("{short}a"),
                format!("{long}-request"),
                format!("{long}-answer"),
                long,
            ]
            .contains(&typed)
        });
        let code = known
            .map(|command| command.code)
            .or_else(|| self.code_of_foreign_command(&typed))
            .or(name.parse().ok().filter(|code| *code < 1 << 24));
        code.ok_or_else(|| {
            let mut names: Vec<_> =
                self.commands.iter().map(|known| format!("{}R", known.short)).collect();
            names.sort();
            names.dedup();
            format!("{name:?} is not a command: give a code or one of {}", names.join(", "))
        })
    }

    /// The lowest, where several have the name.
    fn code_of_foreign_command(&self, typed: &str) -> Option<u32> {
        let plain = |name: &str| name.to_lowercase().trim_start_matches("3gpp-").to_owned();
        let typed = plain(
            typed.strip_suffix("-request").or(typed.strip_suffix("-answer")).unwrap_or(typed),
        );
        self.command_names
            .iter()
            .filter(|(_, name)| plain(name) == typed)
            .map(|(code, _)| *code)
            .min()
    }

    pub(crate) fn draft(&self, name: &str, application: Option<u32>) -> Result<Draft, String> {
        let code = self.command_code(name)?;
        let known = self.commands.iter().find(|command| command.code == code);
        let application = match (application, known) {
            (Some(application), _) => application,
            (None, None) => {
                return Err(format!("command {code} is unknown, so name its application"));
            }
            (None, Some(known)) if known.application != application::COMMON || !known.proxiable => {
                known.application
            }
            (None, Some(_)) if code == command::ACCOUNTING => application::BASE_ACCOUNTING,
            (None, Some(_)) => application::NASREQ,
        };
        let header =
            Header { flags: Flags::NONE, command: code, application, hop_by_hop: 0, end_to_end: 0 };
        let definition = self.command(&header);
        let routable = [
            avp::SESSION_ID.id(),
            avp::ORIGIN_HOST.id(),
            avp::ORIGIN_REALM.id(),
            avp::DESTINATION_REALM.id(),
        ];
        let mut required = definition
            .map_or(routable.into(), |known| known.request.required().collect::<Vec<_>>());
        if code == command::ACCOUNTING && !required.contains(&avp::ACCT_APPLICATION_ID.id()) {
            required.push(avp::ACCT_APPLICATION_ID.id());
        }
        let proxiable = definition.is_none_or(|known| known.proxiable);
        Ok(Draft { command: code, application, proxiable, required, avps: AvpTree::default() })
    }
}

impl Draft {
    pub fn application(&self) -> u32 {
        self.application
    }

    /// Fills in the required AVPs that have an obvious value. Destination-Realm comes from
    /// User-Name, or else is `peer_realm`.
    pub fn complete(&self, origin: &Origin, peer_realm: &str) -> Result<Message, String> {
        let flags = if self.proxiable { Flags::PROXIABLE } else { Flags::NONE };
        let mut request = MessageBuilder::request_with(flags, self.command, self.application);
        let (mut session, mut others) = (AvpTree::default(), self.avps.clone());
        session.0.extend(others.0.extract_if(.., |entry| entry.id == avp::SESSION_ID.id()));
        session.write(&mut request);
        for &id in self.required.iter().filter(|id| self.avps.data(**id).is_none()) {
            if let Some(data) = self.obvious_value(id, origin, peer_realm) {
                request.put_data(id, true, &data);
            }
        }
        others.write(&mut request);
        request.build().map_err(|error| error.to_string())
    }

    fn obvious_value(&self, id: AvpId, origin: &Origin, peer_realm: &str) -> Option<Vec<u8>> {
        let user = self.avps.data(avp::USER_NAME.id()).and_then(|name| str::from_utf8(name).ok());
        let realm = user.and_then(|name| split_nai(name).1).unwrap_or(peer_realm);
        let number = |value: i32| value.to_be_bytes().into();
        let values: [(AvpId, Vec<u8>); 10] = [
            (avp::SESSION_ID.id(), identifiers::session_id(&origin.host).into()),
            (avp::ORIGIN_HOST.id(), origin.host.as_bytes().into()),
            (avp::ORIGIN_REALM.id(), origin.realm.as_bytes().into()),
            (avp::DESTINATION_REALM.id(), realm.into()),
            (avp::AUTH_APPLICATION_ID.id(), self.application.to_be_bytes().into()),
            (avp::ACCT_APPLICATION_ID.id(), self.application.to_be_bytes().into()),
            (avp::AUTH_REQUEST_TYPE.id(), number(auth_request_type::AUTHORIZE_AUTHENTICATE)),
            (avp::ACCOUNTING_RECORD_TYPE.id(), number(accounting_record_type::EVENT_RECORD)),
            (avp::ACCOUNTING_RECORD_NUMBER.id(), number(0)),
            (avp::TERMINATION_CAUSE.id(), number(termination_cause::LOGOUT)),
        ];
        values.into_iter().find(|(known, _)| *known == id).map(|(_, data)| data)
    }
}
