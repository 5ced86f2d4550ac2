//! `caliper accounting verify`

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use clap::Args;
use serde_json::{Value, json};

use super::Output;
use super::pki::Password;
use crate::cms::evidence::{self, Attested};
use crate::diameter::AvpId;
use crate::dictionary::Dictionary;
use crate::home::export;
use crate::store::StoredRecord;
use crate::text::Printable;
use crate::x509::Trust;

const MAX_LINE: u64 = 128 << 20;
/// What the home server adds, and nobody has signed.
const OF_THE_STORE: [&str; 6] =
    ["id", "received", "via", "reuses_number", "subscriber", "evidence"];

#[derive(Args)]
pub(super) struct Verify {
    /// What `caliper accounting export --json` has printed, or - for standard input
    #[arg(value_name = "FILE")]
    export: PathBuf,
    /// The authorities of both realms
    #[arg(long, value_name = "FILE")]
    ca: PathBuf,
    /// Refuse what a certificate has signed since this revoked it; give it again for more
    #[arg(long, value_name = "FILE")]
    crl: Vec<PathBuf>,
    /// One that the exporting node has; give it again for more
    #[arg(long, value_name = "FILE")]
    dictionary: Vec<PathBuf>,
    /// Count the records that came without protection, and do not fail for them
    #[arg(long)]
    allow_unsigned: bool,
    #[command(flatten)]
    password: Password,
}

impl Verify {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (trust, dictionary) = (
            Trust::load(&self.ca, &self.crl, self.password.secret().as_ref())?,
            Dictionary::with_files(&self.dictionary)?,
        );
        let name = self.export.display();
        let input: Box<dyn Read> = match self.export.to_str() {
            Some("-") => Box::new(std::io::stdin()),
            _ => Box::new(
                std::fs::File::open(&self.export).with_context(|| format!("cannot read {name}"))?,
            ),
        };
        let (mut input, mut seen) = (BufReader::new(input), std::collections::HashMap::new());
        let (mut verified, mut unsigned, mut failed) = (0, 0, 0);
        for number in 1.. {
            let mut line = Vec::new();
            if input
                .by_ref()
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .with_context(|| format!("cannot read {name}"))?
                == 0
            {
                break;
            }
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if line.is_empty() {
                continue;
            }
            let checked = check(line, &trust, &dictionary).and_then(|attested| {
                match attested.as_ref().and_then(|attested| seen.insert(attested.identity, number))
                {
                    Some(first) => bail!("it is the record of line {first} again"),
                    None => Ok(attested),
                }
            });
            match checked {
                Ok(Some(Attested { signer, countersigner, signed_at, suite, .. })) => {
                    verified += 1;
                    output.report_json_only(&json!({
                        "line": number, "verdict": "verified", "signer": signer, "countersigner": countersigner,
                        "signed_at": signed_at, "suite": suite,
                    }))?;
                }
                Ok(None) => {
                    unsigned += 1;
                    output.report(
                        &json!({ "line": number, "verdict": "unsigned" }),
                        format_args!("line {number}: it has no evidence"),
                    )?;
                }
                Err(error) => {
                    failed += 1;
                    let reason = format!("{error:#}");
                    let text = format!("line {number}: {}", Printable::whole(&reason));
                    output.report(
                        &json!({ "line": number, "verdict": "failed", "reason": reason }),
                        text,
                    )?;
                }
            }
        }
        output.remark(format_args!("{verified} verified, {unsigned} unsigned, {failed} failed"))?;
        ensure!(verified + unsigned + failed > 0, "{name} has no record");
        ensure!(
            failed == 0 && (unsigned == 0 || self.allow_unsigned),
            "not every record is verified"
        );
        Ok(())
    }
}

/// That the line says what its evidence does. `None` if it has none.
fn check(line: &[u8], trust: &Trust, dictionary: &Dictionary) -> anyhow::Result<Option<Attested>> {
    let stated: serde_json::Map<String, Value> =
        serde_json::from_slice(line).context("it is not a line of `accounting export --json`")?;
    // Readers differ in which of two they heed.
    ensure!(
        count_members(line) == count_members(&serde_json::to_vec(&stated)?),
        "it has a field twice"
    );
    let Some(text) = stated.get("evidence").and_then(Value::as_str) else { return Ok(None) };
    let attested = evidence::verify(
        &data_encoding::BASE64.decode(text.as_bytes()).context("its evidence is not base64")?,
        trust,
    )?;
    let record =
        StoredRecord { request: attested.record.as_bytes().to_vec(), ..StoredRecord::default() };
    let signed = export::record(record, dictionary, true)?;
    let fields =
        stated.keys().chain(signed.as_object().into_iter().flat_map(|fields| fields.keys()));
    for field in fields.filter(|field| !OF_THE_STORE.contains(&field.as_str())) {
        let value = stated.get(field).unwrap_or(&Value::Null);
        let agrees = if field == "avps" {
            attested_avps(value) == attested_avps(&signed[field])
        } else {
            signed.get(field) == Some(value)
        };
        ensure!(agrees, "its {field} is not what was signed");
    }
    Ok(Some(attested))
}

/// Of all the objects in valid JSON: the colons that are outside strings.
fn count_members(json: &[u8]) -> usize {
    let (mut bytes, mut is_quoted, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_quoted = !is_quoted,
            b':' if !is_quoted => count += 1,
            _ => {}
        }
    }
    count
}

fn attested_avps(avps: &Value) -> Vec<&Value> {
    let number = |avp: &Value, field: &str| {
        avp[field].as_u64().and_then(|number| number.try_into().ok()).unwrap_or(0)
    };
    let is_attested = |avp: &&Value| {
        !evidence::is_unattested(AvpId { code: number(avp, "code"), vendor: number(avp, "vendor") })
    };
    avps.as_array().into_iter().flatten().filter(is_attested).collect()
}
