//! Rows that are printed as they come: in columns for people, as JSON lines, or as CSV.

use serde_json::Value;

use super::{Output, Usage};
use crate::text::Printable;

/// A heading, the JSON field under it, and its width.
pub(super) type Column = (&'static str, &'static str, usize);

/// What a spreadsheet takes for the start of a formula, with the full-width forms.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

pub(super) enum Table {
    Columns(&'static [Column]),
    /// With these fields.
    Csv(Vec<String>),
}

impl Table {
    /// Prints the heading.
    pub fn start(self, output: &mut Output) -> anyhow::Result<Self> {
        match &self {
            Self::Csv(_) if output.is_json() => {
                return Err(Usage("give --csv or --json, not both".to_owned()).into());
            }
            Self::Csv(fields) => output.remark(fields.join(","))?,
            Self::Columns(columns) => {
                output.remark(in_columns(columns, |(heading, ..)| (*heading).to_owned()))?
            }
        }
        Ok(self)
    }

    pub fn add(&self, row: &Value, output: &mut Output) -> anyhow::Result<()> {
        let cell = |(_, field, _): &Column| match &row[field] {
            Value::Null => "-".to_owned(),
            Value::String(text) => Printable::of(text).to_string(),
            other => other.to_string(),
        };
        match self {
            Self::Csv(fields) => output.remark(
                fields.iter().map(|field| csv_cell(&row[field])).collect::<Vec<_>>().join(","),
            ),
            Self::Columns(columns) => {
                output.report(row, std::fmt::from_fn(|f| f.write_str(&in_columns(columns, cell))))
            }
        }
    }
}

/// An object with a line for each field that has a value.
pub(super) fn in_lines(object: &Value) -> String {
    let text = |value: &Value| match value {
        Value::String(text) => Printable::whole(text).to_string(),
        Value::Null => "-".to_owned(),
        other => other.to_string(),
    };
    let line = |(field, value): (&String, &Value)| {
        let values: Vec<_> =
            value.as_array().map_or(vec![text(value)], |list| list.iter().map(text).collect());
        let is_long = values.iter().map(String::len).sum::<usize>() > 80;
        let values = values.join(&if is_long { format!("\n{:13}", "") } else { ", ".to_owned() });
        (!values.is_empty()).then(|| format!("{:12} {values}\n", field.replace('_', " ")))
    };
    object.as_object().into_iter().flatten().filter_map(line).collect()
}

fn in_columns(columns: &[Column], cell: impl Fn(&Column) -> String) -> String {
    columns
        .iter()
        .map(|column| format!("{:1$}", cell(column), column.2))
        .collect::<Vec<_>>()
        .join(" ")
}

/// Text that would start a formula gets a `'` before it. So does such text after a `;` or a `,`,
/// where a spreadsheet that expects another delimiter would start a cell.
fn csv_cell(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::String(text) => Printable::whole(text).to_string(),
        other => return other.to_string(),
    };
    let guard = |piece: &str| {
        let is_formula = piece
            .trim_start_matches(|found: char| found.is_whitespace() || found == '"')
            .starts_with(FORMULA_STARTS);
        format!("{}{piece}", if is_formula { "'" } else { "" })
    };
    let text: String = text.split_inclusive([';', ',']).map(guard).collect();
    if text.contains([',', ';', '"', ' ']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

#[test]
fn a_users_text_never_becomes_a_formula() {
    for (text, cell) in [
        ("alice@home.example", "alice@home.example"),
        ("=1+1", "'=1+1"),
        ("+4670", "'+4670"),
        (" @SUM(A1)", "\"' @SUM(A1)\""),
        ("\t=1\r\n-2", r"\t=1\r\n-2"),
        ("nas;1;=cmd|x", "\"nas;1;'=cmd|x\""),
        ("a\",\"-1", "\"a\"\",'\"\"-1\""),
        ("＝1", "'＝1"),
    ] {
        assert_eq!(csv_cell(&text.into()), cell);
    }
}
