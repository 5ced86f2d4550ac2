//! Adds a file's definitions to a dictionary.

use anyhow::anyhow;

use super::schema::{AvpEntry, CommandEntry, DataType, File};
use super::{AvpDefinition, CommandDefinition, Dictionary, Grammar};
use crate::diameter::{AvpId, application, avp};
use crate::text;

impl Dictionary {
    pub(super) fn add(&mut self, file_name: &str, text: &str) -> anyhow::Result<()> {
        let file: File = text::parse_toml(file_name, text)?;
        let about = |subject: &str, problem: String| anyhow!("{file_name}: {subject}: {problem}");

        self.applications.extend(file.application);
        self.fragments.extend(file.fragment);
        for (name, entry) in &file.avp {
            self.add_avp(name, entry).map_err(|problem| about(name, problem))?;
        }
        // Groups may name AVPs that the file defines after them.
        for (name, entry) in &file.avp {
            if let Some(text) = entry.members.as_ref().filter(|_| entry.application.is_none()) {
                let mut members = Grammar::default();
                members.extend(text, self).map_err(|problem| about(name, problem))?;
                self.edit_avp(name).map_err(|problem| about(name, problem))?.members = members;
            }
        }
        for (name, values) in file.values {
            self.edit_avp(&name).map_err(|problem| about("values", problem))?.values.extend(values);
        }
        for entry in &file.command {
            let command =
                self.define_command(entry).map_err(|problem| about(&entry.name, problem))?;
            self.commands.push(command);
        }
        Ok(())
    }

    fn add_avp(&mut self, name: &str, entry: &AvpEntry) -> Result<(), String> {
        let id = AvpId { code: entry.code, vendor: entry.vendor };
        if let Some(application) = &entry.application {
            if self.avps.get(&id).is_none_or(|earlier| earlier.data_type != entry.data_type) {
                return Err(format!(
                    "`application` is for a code that another AVP of its type has, and {id} is none"
                ));
            }
            self.local_names.insert((self.application_id(application)?, id), name.to_owned());
            self.avp_names.insert(name.to_lowercase(), id);
            return Ok(());
        }
        if let Some(earlier) = self.avps.get(&id) {
            return Err(format!("code {id} already belongs to {}", earlier.name));
        }
        if entry.members.is_some() && entry.data_type != DataType::Grouped {
            return Err("only a Grouped AVP has members".to_owned());
        }
        if let Some(earlier) = self.avp_names.insert(name.to_lowercase(), id) {
            return Err(format!("the name already belongs to code {earlier}"));
        }
        let definition = AvpDefinition {
            name: name.to_owned(),
            id,
            data_type: entry.data_type,
            m: entry.m,
            members: Grammar { rules: Vec::new(), allows_others: true },
            values: Vec::new(),
            open: entry.open,
            secret: entry.secret,
            holds_address: entry.holds_address,
            holds_prefix: entry.holds_prefix,
            radius: entry.radius,
        };
        self.avps.insert(id, definition);
        Ok(())
    }

    fn edit_avp(&mut self, name: &str) -> Result<&mut AvpDefinition, String> {
        let id = self.avp_named(name)?.id;
        self.avps.get_mut(&id).ok_or_else(|| format!("{name} is not defined"))
    }

    /// An entry without a code adds to the base protocol's command of the same name.
    fn define_command(&self, entry: &CommandEntry) -> Result<CommandDefinition, String> {
        let application = match &entry.application {
            Some(name) => self.application_id(name)?,
            None => application::COMMON,
        };
        let mut command = match entry.code {
            Some(code) if code > 0xff_ffff => return Err(format!("code {code} is over 24 bits")),
            Some(code) => CommandDefinition {
                name: entry.name.clone(),
                short: entry.short.clone().ok_or("it needs a `short` name, as \"CC\" for CCR")?,
                code,
                application,
                proxiable: entry.proxiable.unwrap_or(true),
                request: Grammar::default(),
                answer: Grammar::default(),
                repeated: Vec::new(),
            },
            None => {
                let base = self.commands.iter().find(|base| base.name == entry.name);
                let base = base.ok_or("it needs a `code`, since no command has this name yet")?;
                CommandDefinition { application, ..base.clone() }
            }
        };
        let key = (command.code, application);
        if self.commands.iter().any(|earlier| (earlier.code, earlier.application) == key) {
            return Err(format!("application {application} already has command {}", command.code));
        }
        command.request.extend(&entry.request, self)?;
        command.answer.extend(&entry.answer, self)?;
        let own = [avp::SESSION_ID.id(), avp::ORIGIN_HOST.id(), avp::ORIGIN_REALM.id()];
        let is_repeated =
            |id: &AvpId| !own.contains(id) && command.request.required().any(|asked| asked == *id);
        command.repeated = command.answer.required().filter(is_repeated).collect();
        Ok(command)
    }
}
