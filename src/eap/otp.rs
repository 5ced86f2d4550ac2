//! One-time passwords: RFC 2289, and RFC 3748 section 5.5.

use std::fmt;
use std::str::FromStr;

use md5::Digest;
use subtle::ConstantTimeEq;

use super::method::{Event, Method, Step, Turn};
use super::password::conclude;
use super::{Finding, Kind, Proof, Question};

/// A check takes up to this many hashes.
const MAX_NUMBER: u32 = 9999;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Algorithm {
    Md4,
    Md5,
    Sha1,
}

const ALGORITHMS: [(Algorithm, &str); 3] =
    [(Algorithm::Md4, "otp-md4"), (Algorithm::Md5, "otp-md5"), (Algorithm::Sha1, "otp-sha1")];

impl Algorithm {
    /// Appendix A.
    fn fold(self, input: &[u8]) -> [u8; 8] {
        let fold = |digest: &[u8]| -> [u8; 8] {
            std::array::from_fn(|at| digest[at..].iter().step_by(8).fold(0, |all, byte| all ^ byte))
        };
        match self {
            Self::Md4 => fold(&md4::Md4::digest(input)),
            Self::Md5 => fold(&md5::Md5::digest(input)),
            Self::Sha1 => {
                let mut folded = fold(&sha1::Sha1::digest(input));
                folded.chunks_mut(4).for_each(<[u8]>::reverse);
                folded
            }
        }
    }
}

/// A place in a sequence of passwords, and the password there. It shows whether an earlier one is
/// right, and gives none away.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Anchor {
    algorithm: Algorithm,
    pub number: u32,
    pub seed: String,
    password: [u8; 8],
}

impl Anchor {
    pub fn challenge(&self, number: u32) -> String {
        let name = ALGORITHMS.iter().find(|(known, _)| *known == self.algorithm);
        format!("{} {number} {} ", name.map_or("", |(_, name)| name), self.seed)
    }

    pub fn accepts(&self, number: u32, response: &str) -> bool {
        let leads_here = |password: [u8; 8]| {
            let here = (number..self.number).fold(password, |next, _| self.algorithm.fold(&next));
            here.ct_eq(&self.password).into()
        };
        number < self.number && readings(response).any(leads_here)
    }
}

/// Six words, or else hex: section 6. The prefixes are from RFC 2243.
fn readings(text: &str) -> impl Iterator<Item = [u8; 8]> {
    let text = text.trim().to_ascii_uppercase();
    let text = ["WORD:", "HEX:"].iter().find_map(|kind| text.strip_prefix(kind)).unwrap_or(&text);
    let words: Vec<_> = text.split_whitespace().collect();
    let of_words = <[&str; 6]>::try_from(&*words)
        .ok()
        .and_then(rfc2289_otp::decode_word_format_with_std_dict)
        .and_then(|(password, has_right_checksum)| has_right_checksum.then_some(password));
    of_words.into_iter().chain(<[u8; 8] as hex::FromHex>::from_hex(words.concat()).ok())
}

/// A challenge and its response, as a generator prints them.
impl FromStr for Anchor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words: Vec<_> = text.split_whitespace().collect();
        let [name, number, seed, password @ ..] = &words[..] else {
            return Err("is not a challenge and its response, such as \"otp-md5 499 ke1234 9e876134d90499dd\"".to_owned());
        };
        let algorithm = ALGORITHMS.iter().find(|(_, known)| known.eq_ignore_ascii_case(name));
        let is_seed = seed.len() <= 16 && seed.bytes().all(|byte| byte.is_ascii_alphanumeric());
        Ok(Self {
            algorithm: algorithm.ok_or("does not start with otp-md5, otp-sha1 or otp-md4")?.0,
            number: (number.parse().ok().filter(|number| (1..=MAX_NUMBER).contains(number)))
                .ok_or(format!("has no sequence number from 1 to {MAX_NUMBER}"))?,
            seed: (is_seed.then(|| seed.to_ascii_lowercase()))
                .ok_or("has a seed that is not 1 to 16 letters and digits")?,
            password: readings(&password.join(" "))
                .next()
                .ok_or("does not end in 16 hex digits, or six words with the right checksum")?,
        })
    }
}

impl fmt::Display for Anchor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.challenge(self.number), hex::encode(self.password))
    }
}

pub(crate) struct Challenge {
    pub text: String,
    pub ticket: Ticket,
}

/// Tells one challenge from the next. Only the latest can be answered: section 9.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ticket(pub i64);

pub(super) struct Otp {
    user: String,
    ticket: Ticket,
}

impl Otp {
    pub fn new(user: String) -> Self {
        Self { user, ticket: Ticket::default() }
    }
}

impl Method for Otp {
    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        let user = self.user.clone();
        match event {
            Event::Start => Step::Ask(Question::OtpChallenge { user }),
            Event::Found(Finding::OtpChallenge(Challenge { text, ticket })) => {
                self.ticket = ticket;
                turn.request(Kind::Otp, &[text.as_bytes()])
            }
            Event::Response(packet) => {
                let response = String::from_utf8_lossy(packet.data()).into_owned().into();
                let proof = Proof::Otp { ticket: self.ticket, response };
                Step::Ask(Question::Password { user, proof })
            }
            Event::Found(finding) => conclude(finding, Kind::Otp),
        }
    }
}

/// RFC 2289 appendix C: for each pass phrase and seed, the passwords 0, 1 and 99.
#[test]
fn the_rfcs_passwords_follow_from_each_other_in_words_and_in_hex() {
    let cases = [
        (
            "otp-md4",
            "This is a test.",
            "TeSt",
            [
                ("d1854218ebbb0b51", "ROME MUG FRED SCAN LIVE LACE"),
                ("63473ef01cd0b444", "CARD SAD MINI RYE COL KIN"),
                ("c5e612776e6c237a", "NOTE OUT IBIS SINK NAVE MODE"),
            ],
        ),
        (
            "otp-md4",
            "AbCdEfGhIjK",
            "alpha1",
            [
                ("50076f47eb1ade4e", "AWAY SEN ROOK SALT LICE MAP"),
                ("65d20d1949b5f7ab", "CHEW GRIM WU HANG BUCK SAID"),
                ("d150c82cce6f62d1", "ROIL FREE COG HUNK WAIT COCA"),
            ],
        ),
        (
            "otp-md4",
            "OTP's are good",
            "correct",
            [
                ("849c79d4f6f55388", "FOOL STEM DONE TOOL BECK NILE"),
                ("8c0992fb250847b1", "GIST AMOS MOOT AIDS FOOD SEEM"),
                ("3f3bf4b4145fd74b", "TAG SLOW NOV MIN WOOL KENO"),
            ],
        ),
        (
            "otp-md5",
            "This is a test.",
            "TeSt",
            [
                ("9e876134d90499dd", "INCH SEA ANNE LONG AHEM TOUR"),
                ("7965e05436f5029f", "EASE OIL FUM CURE AWRY AVIS"),
                ("50fe1962c4965880", "BAIL TUFT BITS GANG CHEF THY"),
            ],
        ),
        (
            "otp-md5",
            "AbCdEfGhIjK",
            "alpha1",
            [
                ("87066dd9644bf206", "FULL PEW DOWN ONCE MORT ARC"),
                ("7cd34c1040add14b", "FACT HOOF AT FIST SITE KENT"),
                ("5aa37a81f212146c", "BODE HOP JAKE STOW JUT RAP"),
            ],
        ),
        (
            "otp-md5",
            "OTP's are good",
            "correct",
            [
                ("f205753943de4cf9", "ULAN NEW ARMY FUSE SUIT EYED"),
                ("ddcdac956f234937", "SKIM CULT LOB SLAM POE HOWL"),
                ("b203e28fa525be47", "LONG IVY JULY AJAR BOND LEE"),
            ],
        ),
        (
            "otp-sha1",
            "This is a test.",
            "TeSt",
            [
                ("bb9e6ae1979d8ff4", "MILT VARY MAST OK SEES WENT"),
                ("63d936639734385b", "CART OTTO HIVE ODE VAT NUT"),
                ("87fec7768b73ccf9", "GAFF WAIT SKID GIG SKY EYED"),
            ],
        ),
        (
            "otp-sha1",
            "AbCdEfGhIjK",
            "alpha1",
            [
                ("ad85f658ebe383c9", "LEST OR HEEL SCOT ROB SUIT"),
                ("d07ce229b5cf119b", "RITE TAKE GELD COST TUNE RECK"),
                ("27bc71035aaf3dc6", "MAY STAR TIN LYON VEDA STAN"),
            ],
        ),
        (
            "otp-sha1",
            "OTP's are good",
            "correct",
            [
                ("d51f3e99bf8e6f0b", "RUST WELT KICK FELL TAIL FRAU"),
                ("82aeb52d943774e4", "FLIT DOSE ALSO MEW DRUM DEFY"),
                ("4f296a74fe1567ec", "AURA ALOE HURL WING BERG WAIT"),
            ],
        ),
    ];
    for (name, phrase, seed, passwords) in cases {
        let [(zero, zero_words), (one, one_words), (last, last_words)] = passwords;
        let anchor: Anchor = format!("{name} 99 {seed} {last_words}").parse().unwrap();
        assert_eq!(anchor.to_string(), format!("{name} 99 {} {last}", seed.to_lowercase()));
        assert_eq!(
            hex::encode(anchor.algorithm.fold((anchor.seed.clone() + phrase).as_bytes())),
            zero
        );
        for (number, text) in [(0, zero), (0, zero_words), (1, one), (1, &one_words.to_lowercase())]
        {
            assert!(anchor.accepts(number, text) && !anchor.accepts(1 - number, text), "{text}");
        }
        assert!(!anchor.accepts(99, last));
    }
}

#[test]
fn a_wrong_checksum_or_seed_is_refused() {
    let parse =
        |seed, word| format!("otp-md5 99 {seed} FOWL KID MASH DEAD DUAL {word}").parse::<Anchor>();
    assert!(
        parse("AValidSeed", "OAF")
            .is_ok_and(|anchor| anchor.to_string().ends_with("85c43ee03857765b"))
    );
    assert!(["NUT", "O", "OAK"].iter().all(|word| parse("AValidSeed", word).is_err()));
    assert!(
        ["Length_Okay", "LengthOfSeventeen", "A Seed"]
            .iter()
            .all(|seed| parse(seed, "OAF").is_err())
    );
}
