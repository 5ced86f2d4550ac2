//! Adds a file's definitions to a dictionary.

use anyhow::anyhow;

use super::schema::{AvpEntry, CommandEntry, DataType, File};
use super::{AvpDefinition, CommandDefinition, Dictionary, Grammar, Standing};
use crate::diameter::{AvpId, application, avp};
use crate::text;

impl Dictionary {
    /// Gives the number of its AVPs and attributes.
    pub(super) fn add(
        &mut self,
        file_name: &str,
        text: &str,
        standing: Standing,
    ) -> anyhow::Result<usize> {
        let file: File = text::parse_toml(file_name, text)?;
        let about = |subject: &str, problem: String| anyhow!("{file_name}: {subject}: {problem}");

        self.applications.extend(file.application);
        self.fragments.extend(file.fragment);
        for (name, entry) in &file.avp {
            self.add_avp(name, entry, (file_name, standing))
                .map_err(|problem| about(name, problem))?;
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
            let command = self
                .define_command(entry, standing)
                .map_err(|problem| about(&entry.name, problem))?;
            self.commands.retain(|earlier| {
                (earlier.code, earlier.application) != (command.code, command.application)
            });
            self.commands.push(command);
        }
        for (name, entry) in &file.attribute {
            let id = AvpId { code: entry.code.into(), vendor: 0 };
            self.add_attribute(AvpDefinition {
                secret: entry.secret,
                values: entry.values.clone().into_iter().collect(),
                ..AvpDefinition::new(name, id, entry.data_type, (file_name, standing))
            });
        }
        Ok(file.avp.len() + file.attribute.len())
    }

    fn add_avp(
        &mut self,
        name: &str,
        entry: &AvpEntry,
        source @ (_, standing): (&str, Standing),
    ) -> Result<(), String> {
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
        let stays = |earlier: &&AvpDefinition| !earlier.standing.yields_to(standing);
        if let Some(earlier) = self.avps.get(&id).filter(stays) {
            return Err(format!("code {id} already belongs to {}", earlier.name));
        }
        if entry.members.is_some() && entry.data_type != DataType::Grouped {
            return Err("only a Grouped AVP has members".to_owned());
        }
        if let Some(earlier) = self
            .avp_names
            .insert(name.to_lowercase(), id)
            .and_then(|id| self.avps.get(&id))
            .filter(|earlier| stays(earlier) && earlier.name.eq_ignore_ascii_case(name))
        {
            return Err(format!("the name already belongs to code {}", earlier.id));
        }
        let definition = AvpDefinition {
            m: entry.m,
            open: entry.open,
            secret: entry.secret
                || self
                    .avps
                    .get(&id)
                    .is_some_and(|earlier| earlier.secret && earlier.standing == Standing::Builtin),
            holds_address: entry.holds_address,
            holds_prefix: entry.holds_prefix,
            radius: entry.radius,
            ..AvpDefinition::new(name, id, entry.data_type, source)
        };
        self.avps.insert(id, definition);
        Ok(())
    }

    fn edit_avp(&mut self, name: &str) -> Result<&mut AvpDefinition, String> {
        let id = self.avp_named(name)?.id;
        self.avps.get_mut(&id).ok_or_else(|| format!("{name} is not defined"))
    }

    /// An entry without a code adds to the base protocol's command of the same name.
    fn define_command(
        &self,
        entry: &CommandEntry,
        standing: Standing,
    ) -> Result<CommandDefinition, String> {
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
                standing,
            },
            None => {
                let base = self.commands.iter().find(|base| base.name == entry.name);
                let base = base.ok_or("it needs a `code`, since no command has this name yet")?;
                CommandDefinition { application, standing, ..base.clone() }
            }
        };
        let key = (command.code, application);
        if self.commands.iter().any(|earlier| {
            (earlier.code, earlier.application) == key && !earlier.standing.yields_to(standing)
        }) {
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

impl Standing {
    fn yields_to(self, later: Self) -> bool {
        later == Self::Own && matches!(self, Self::Builtin | Self::Unserved | Self::Foreign)
    }
}
