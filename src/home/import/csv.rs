//! Subscribers from CSV, as people and spreadsheets really save it.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use csv::{ReaderBuilder, StringRecord};

use super::{Import, at_line};
use crate::home::subscriber::{Field, Reader, is_rounded_number};
use crate::store::Subscriber;
use crate::text::{self, Printable};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Titles and notes may stand above the header.
const MAX_LINES_BEFORE_HEADER: usize = 20;

pub(super) fn parse(
    text: &str,
    reader: &Reader<'_>,
    progress: &dyn Fn(usize),
) -> anyhow::Result<Import> {
    let (start, delimiter) = find_header(text)?;
    let mut records = records(text, start, delimiter);
    let (line, header) = records.next().context("the file has no header")??;
    let columns = columns(&header).map_err(|problem| at_line(line, problem))?;

    // Spaces in the header show that the file has them for layout, passwords included.
    let spaced = header.iter().skip(1).any(|cell| cell.starts_with(' '));

    let (mut rows, mut short_rows) = (Vec::new(), BTreeMap::new());
    for record in records {
        let (line, record) = record?;
        progress(line);
        let is_blank = record.iter().all(|cell| cell.trim().is_empty());
        let is_header = record.iter().any(|cell| {
            cell.len() < 16 && cell.contains(['m', 'M']) && column_name(cell) == "name"
        }) && match self::columns(&record) {
            // Files that were joined end to end repeat the header.
            Ok(repeated) if repeated == columns => true,
            Ok(_) => {
                return Err(at_line(
                    line,
                    "this is a header with other columns; import that part by itself",
                ));
            }
            Err(_) => false,
        };
        if !is_blank && !is_header {
            rows.push((
                line,
                row(&record, &columns, spaced, reader).map_err(|problem| at_line(line, problem))?,
            ));
            if columns.iter().skip(record.len()).any(Option::is_some) {
                short_rows.insert(line, columns[..record.len()].iter().flatten().count());
            }
        }
    }
    let warning = short_rows.first_key_value().map(|(line, _)| format!("line {line} has fewer cells than the header ({} such in all); the fields that it lacks stay as they were", short_rows.len()));
    let fields = columns.into_iter().flatten().collect();
    Ok(Import { fields, rows, short_rows, warnings: warning.into_iter().collect() })
}

/// The offset of the first line that has a `name` cell and the most other columns, and the
/// delimiter that gives it those.
fn find_header(text: &str) -> anyhow::Result<(usize, u8)> {
    let (mut start, mut best) = (0, None);
    for line in text.split_inclusive('\n').take(MAX_LINES_BEFORE_HEADER) {
        for delimiter in DELIMITERS {
            let fields: Vec<_> = line
                .split(char::from(delimiter))
                .filter_map(|cell| field_called(&column_name(cell)))
                .collect();
            if fields.contains(&Field::Name)
                && best.is_none_or(|(most, _)| most < 2 && most < fields.len())
            {
                best = Some((fields.len(), (start, delimiter)));
            }
        }
        start += line.len();
    }
    best.map(|(_, found)| found).context(
        "there is no header line with a `name` column; the user names must be under that heading",
    )
}

fn field_called(name: &str) -> Option<Field> {
    Field::ALL.iter().find(|(_, known)| *known == name).map(|(field, _)| *field)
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
    cell.trim_start_matches('\u{feff}')
        .trim()
        .trim_matches('"')
        .trim()
        .to_lowercase()
        .replace([' ', '-'], "_")
}

/// `None` for a column with no heading, which must stay empty.
fn columns(header: &StringRecord) -> Result<Vec<Option<Field>>, String> {
    let mut columns = Vec::new();
    for name in header.iter().map(column_name) {
        let field = field_called(&name);
        if field.is_none() && !name.is_empty() {
            let nearest =
                text::nearest(&name, Field::ALL.map(|(_, known)| known)).unwrap_or_default();
            return Err(format!(
                "unknown column `{}`; the nearest valid one is `{nearest}`, of {}",
                Printable::of(&name),
                Field::ALL.map(|(_, known)| known).join(", ")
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
    reader: &Reader<'_>,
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
            Some(Field::Password) if is_rounded_number(cell) => return Err("the password is a number that a spreadsheet has rounded; format the column as text".to_owned()),
            Some(field) => reader.set(field, &mut subscriber, cell)?,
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
