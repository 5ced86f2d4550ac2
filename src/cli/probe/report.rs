//! The findings as text, JSON and JUnit XML.

use std::fmt;
use std::time::Duration;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};
use serde::Serialize;
use serde_json::json;

use super::checks::Check;
use super::judge::Level;
use super::session::Session;
use crate::cli::Output;
use crate::text::Printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Verdict {
    Pass,
    /// A MUST is not met.
    Fail,
    /// Something that the RFC asks less firmly is not met.
    Warn,
    Skip,
}

#[derive(Serialize)]
pub(super) struct Finding {
    check: &'static str,
    section: &'static str,
    level: Level,
    what: &'static str,
    verdict: Verdict,
    detail: String,
    seconds: f64,
}

impl Finding {
    pub fn new(check: &Check, verdict: Verdict, detail: String, took: Duration) -> Self {
        // XML has no way to write these two characters either.
        let detail = Printable::whole(&detail).to_string().replace(['\u{fffe}', '\u{ffff}'], "?");
        let Check { name, section, level, what, .. } = *check;
        Self { check: name, section, level, what, verdict, detail, seconds: took.as_secs_f64() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { check, section, what, verdict, detail, .. } = self;
        write!(f, "{}  §{section:6} {check:22} {what}", format!("{verdict:?}").to_uppercase())?;
        if detail.is_empty() { Ok(()) } else { write!(f, "\n{:37}{detail}", "") }
    }
}

pub(super) fn list(check: &Check, output: &mut Output) -> anyhow::Result<()> {
    let Check { name, section, level, what, .. } = check;
    let firmness = if matches!(level, Level::Must) { "MUST" } else { "SHOULD" };
    output.report(
        &json!({ "check": name, "section": section, "level": level, "what": what }),
        format_args!("{name:22} §{section:6} {firmness:6} {what}"),
    )
}

#[derive(Serialize)]
pub(super) struct Summary {
    url: String,
    peer: String,
    product: String,
    passed: usize,
    pub failed: usize,
    warnings: usize,
    skipped: usize,
}

impl Summary {
    pub fn new(session: &Session, findings: &[Finding]) -> Self {
        let count = |verdict| findings.iter().filter(|finding| finding.verdict == verdict).count();
        Self {
            url: session.target.endpoint.to_string(),
            peer: session.remote.identity.clone(),
            product: session.remote.product.clone(),
            passed: count(Verdict::Pass),
            failed: count(Verdict::Fail),
            warnings: count(Verdict::Warn),
            skipped: count(Verdict::Skip),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { url, product, passed, failed, warnings, skipped, .. } = self;
        let product = if product.is_empty() { "The node" } else { product };
        write!(
            f,
            "\n{product} at {url}, against RFC 6733: passed {passed}, failed {failed}, warnings {warnings}, skipped {skipped}"
        )
    }
}

/// JUnit has no warnings, so one is a pass with output.
pub(super) fn junit(summary: &Summary, findings: &[Finding]) -> std::io::Result<Vec<u8>> {
    let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let [tests, failures, skipped] =
        [findings.len(), summary.failed, summary.skipped].map(|count| count.to_string());
    let name = format!("caliper probe {}", summary.url);
    let counts = [
        ("name", &*name),
        ("tests", &tests),
        ("failures", &failures),
        ("errors", "0"),
        ("skipped", &skipped),
    ];
    let suite = xml.create_element("testsuite").with_attributes(counts);
    suite.write_inner_content(|xml| {
        findings.iter().try_for_each(|finding| test_case(finding, xml))
    })?;
    Ok(xml.into_inner())
}

fn test_case(finding: &Finding, xml: &mut Writer<Vec<u8>>) -> std::io::Result<()> {
    let (class, time) =
        (format!("RFC 6733 section {}", finding.section), format!("{:.3}", finding.seconds));
    let case = xml.create_element("testcase").with_attributes([
        ("name", finding.check),
        ("classname", &class),
        ("time", &time),
    ]);
    let (element, text) = match finding.verdict {
        Verdict::Pass => return case.write_empty().map(drop),
        Verdict::Fail => ("failure", finding.what.to_owned()),
        Verdict::Skip => ("skipped", finding.what.to_owned()),
        Verdict::Warn => ("system-out", format!("warning: {}: {}", finding.what, finding.detail)),
    };
    let message = (finding.verdict != Verdict::Warn).then_some(("message", &*finding.detail));
    case.write_inner_content(|xml| {
        xml.create_element(element)
            .with_attributes(message)
            .write_text_content(BytesText::new(&text))
            .map(drop)
    })
    .map(drop)
}
