//! Subscribers from CSV, as people and spreadsheets really save it.

use anyhow::{Context, anyhow, bail, ensure};
use csv::{ReaderBuilder, StringRecord};
use serde::Serialize;

use super::subscriber::{self, Field};
use crate::store::{Subscriber, Tables};
use crate::text::{self, Printable};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Titles and notes may stand above the header.
const MAX_LINES_BEFORE_HEADER: usize = 20;

/// A file whose every cell has been checked.
pub(crate) struct Import {
    /// The columns present. An existing subscriber keeps the other fields.
    fields: Vec<Field>,
    rows: Vec<(usize, Subscriber)>,
}

#[derive(Default, Serialize)]
pub(crate) struct Imported {
    pub added: usize,
    pub updated: usize,
}

impl Import {
    pub fn parse(text: &str, realm: &str) -> anyhow::Result<Self> {
        let (start, delimiter) = find_header(text)?;
        let mut records = records(text, start, delimiter);
        let (line, header) = records.next().context("the file has no header")??;
        let columns = columns(&header).map_err(|problem| anyhow!("line {line}: {problem}"))?;

        // Spaces in the header show that the file has them for layout, passwords included.
        let spaced = header.iter().skip(1).any(|cell| cell.starts_with(' '));

        let mut rows = Vec::new();
        for record in records {
            let (line, record) = record?;
            let is_blank = record.iter().all(|cell| cell.trim().is_empty());
            // Files that were joined end to end repeat the header.
            if !is_blank && record != header {
                let row = row(&record, &columns, spaced, realm)
                    .map_err(|problem| anyhow!("line {line}: {problem}"))?;
                rows.push((line, row));
            }
        }
        // In name order the store's pages fill one after another.
        rows.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
        if let Some([(first, twice), (second, _)]) =
            rows.array_windows().find(|[(_, a), (_, b)]| a.name == b.name)
        {
            bail!("line {second}: {} is also on line {first}", Printable::of(&twice.name));
        }
        Ok(Self { fields: columns.into_iter().flatten().collect(), rows })
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Calls `progress` for each subscriber. On an error, the transaction is to be rolled back.
    pub fn apply(&self, tables: &Tables<'_>, progress: impl Fn()) -> anyhow::Result<Imported> {
        // Addresses may change hands within the file, so those that it replaces go first.
        if self.fields.contains(&Field::Address) {
            self.rows.iter().try_for_each(|(_, row)| tables.clear_address(&row.name))?;
        }
        let mut imported = Imported::default();
        for (line, row) in &self.rows {
            let existing = tables.subscriber(&row.name)?;
            *if existing.is_some() { &mut imported.updated } else { &mut imported.added } += 1;
            let mut merged = existing.unwrap_or_default();
            self.fields.iter().for_each(|field| field.copy(row, &mut merged));
            save(tables, &merged).with_context(|| format!("line {line}"))?;
            progress();
        }
        Ok(imported)
    }
}

/// Stores a subscriber whose fields agree with each other and with those of the rest.
pub(crate) fn save(tables: &Tables<'_>, subscriber: &Subscriber) -> anyhow::Result<()> {
    subscriber::check(subscriber).map_err(|problem| anyhow!(problem))?;
    if let Some(address) = subscriber.address
        && let Some(holder) = tables.holder_of(address)?
    {
        ensure!(holder == subscriber.name, "{address} belongs to {}", Printable::of(&holder));
    }
    tables.put_subscriber(subscriber)
}

/// The offset of the first line with a `name` cell, and the delimiter that gives it one.
fn find_header(text: &str) -> anyhow::Result<(usize, u8)> {
    let mut start = 0;
    for line in text.split_inclusive('\n').take(MAX_LINES_BEFORE_HEADER) {
        for delimiter in DELIMITERS {
            if line.split(char::from(delimiter)).any(|cell| column_name(cell) == "name") {
                return Ok((start, delimiter));
            }
        }
        start += line.len();
    }
    bail!("there is no header line with a `name` column")
}

/// Each record with its line.
fn records(
    text: &str,
    start: usize,
    delimiter: u8,
) -> impl Iterator<Item = anyhow::Result<(usize, StringRecord)>> {
    let (mut line, mut counted) = (1, 0);
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter);
    builder.from_reader(&text.as_bytes()[start..]).into_records().map(move |record| {
        let record = record?;
        // The reader's position is before any line ends that it skipped.
        let offset = start + record.position().map_or(0, |position| position.byte() as usize);
        let offset = text.len() - text[offset..].trim_start_matches(['\r', '\n']).len();
        line += text::line_at(&text[counted..], offset - counted) - 1;
        counted = offset;
        ensure!(
            !record.iter().any(|cell| cell.trim_end_matches('\r').contains(['\r', '\n'])),
            "line {line}: a cell runs on into the next line; is a quote left open?"
        );
        Ok((line, record))
    })
}

fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').trim().to_lowercase().replace([' ', '-'], "_")
}

/// `None` for a column with no heading, which must stay empty.
fn columns(header: &StringRecord) -> Result<Vec<Option<Field>>, String> {
    let mut columns = Vec::new();
    for name in header.iter().map(column_name) {
        let field = Field::ALL.iter().find(|(_, known)| *known == name).map(|(field, _)| *field);
        if field.is_none() && !name.is_empty() {
            let nearest =
                text::nearest(&name, Field::ALL.map(|(_, known)| known)).unwrap_or_default();
            return Err(format!(
                "unknown column `{}`; the nearest valid one is `{nearest}`",
                Printable::of(&name)
            ));
        }
        if field.is_some() && columns.contains(&field) {
            return Err(format!("the column `{name}` is there twice"));
        }
        columns.push(field);
    }
    Ok(columns)
}

fn row(
    record: &StringRecord,
    columns: &[Option<Field>],
    spaced: bool,
    realm: &str,
) -> Result<Subscriber, String> {
    if record.len() == 1 && columns.iter().flatten().count() > 1 {
        return Err("the row has one cell, and the header has several".to_owned());
    }
    let mut subscriber = Subscriber::default();
    for index in 0..columns.len().max(record.len()) {
        let cell = record.get(index).unwrap_or_default();
        if cell.starts_with(" \"") {
            return Err(format!("cell {} has a space before its opening quote", index + 1));
        }
        let cell = if spaced { cell.trim() } else { cell };
        match columns.get(index).copied().flatten() {
            Some(Field::Password) if !cell.trim().is_empty() && cell.trim() != cell => {
                return Err(
                    "the password starts or ends with a space; remove it, or use `subscriber add`"
                        .to_owned(),
                );
            }
            Some(field) => field.set(&mut subscriber, cell, realm)?,
            None if cell.trim().is_empty() => {}
            None => {
                return Err(format!(
                    "cell {} is under no heading; quote a value that holds the delimiter",
                    index + 1
                ));
            }
        }
    }
    Ok(subscriber)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<(String, String)>, String> {
        let import = Import::parse(text, "home.example").map_err(|error| error.to_string())?;
        let pair = |(_, row): (usize, Subscriber)| {
            (row.name, String::from_utf8(row.password.unwrap_or_default().to_vec()).unwrap())
        };
        Ok(import.rows.into_iter().map(pair).collect())
    }

    #[test]
    fn the_usual_ways_of_saving_a_table_read_alike() {
        let expected =
            vec![("00101".to_owned(), "a,b".to_owned()), ("zoë".to_owned(), "007".to_owned())];
        for text in [
            "name,password\n00101,\"a,b\"\nzoë@HOME.example,007",
            "Password;Name;\r\na,b;00101;\r\n;;\r\n\r\n007; zoe\u{308} ;\r\n",
            "Subscribers, March\n\n\"name\"\t\"password\"\n00101\ta,b\nzoë\t007\n",
            "name; password\n00101; a,b\nzoë; 007\n",
            "sep=;\nname;password\n00101;a,b\nname;password\nzoë;007\n",
        ] {
            assert_eq!(read(text), Ok(expected.clone()), "{text:?}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        for (text, error) in [
            ("user,password\n", "there is no header line with a `name` column"),
            (
                "name,pasword\n",
                "line 1: unknown column `pasword`; the nearest valid one is `password`",
            ),
            ("name\r\nal\r\n\r\nal@home.example\r\n", "line 4: al is also on line 2"),
            (
                "title\nname\nal@other.example\n",
                "line 3: the name \"al@other.example\" is not in our realm",
            ),
            ("name,password\nal,a,b\n", "line 2: cell 3 is under no heading"),
            ("name,password\nal,\"open\nbo,x\n", "line 2: a cell runs on"),
            ("name,password\nal, padded\n", "line 2: the password starts or ends with a space"),
            ("name,password\nal,a\n```\n", "line 3: the row has one cell"),
            ("name, password\nal, \"a\"\n", "line 2: cell 2 has a space before its opening quote"),
            ("name,k\nal,00ff\n", "line 2: k is not 32 hex digits"),
            (
                "name\n2.34151E+14\n",
                "line 2: the name 2.34151E+14 is a number that a spreadsheet has rounded",
            ),
        ] {
            let found = read(text).unwrap_err();
            assert!(found.starts_with(error), "{found}");
        }
    }
}
