use std::net::Ipv4Addr;

use super::*;
use crate::diameter::Avps;
use crate::dictionary::Dictionary;
use crate::home::Policy;
use crate::home::password_hash::Hash;
use crate::store::{Location, Store, User};

fn with_reader<T>(work: impl FnOnce(&Reader<'_>) -> anyhow::Result<T>) -> Result<T, String> {
    let (settings, dictionary) =
        (toml::from_str("[[profile]]\nname = 'gold'").unwrap(), Dictionary::builtin());
    let policy = Policy::new(&settings, &"home.example".parse().unwrap(), dictionary).ok().unwrap();
    work(&Reader { policy: &policy, dictionary }).map_err(|error| error.to_string())
}

fn parse(text: &str) -> Result<Vec<Subscriber>, String> {
    let import = with_reader(|reader| Import::parse(text, reader, Options::default(), &|_| {}))?;
    Ok(import.rows.into_iter().map(|(_, row)| row).collect())
}

fn read(text: &str) -> Result<Vec<(String, String)>, String> {
    let pair = |row: Subscriber| {
        (row.name, String::from_utf8(row.password.unwrap_or_default().to_vec()).unwrap())
    };
    Ok(parse(text)?.into_iter().map(pair).collect())
}

fn reply_of(subscriber: &Subscriber) -> String {
    Dictionary::builtin().to_line(Avps::new(subscriber.reply.as_ref().unwrap()))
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
        "Name\nname;password\n00101;a,b\n\u{feff}Name;Password\nzoë;007\n",
    ] {
        assert_eq!(read(text), Ok(expected.clone()), "{text:?}");
    }
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    for (text, error) in [
        ("user,password\n", "there is no header line with a `name` column"),
        ("name,pasword\n", "line 1: unknown column `pasword`; the nearest valid one is `password`"),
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

#[test]
fn what_would_be_misread_is_refused() {
    for (text, cause) in [
        (
            "name,password\nal,a\npassword,name\nb,bo\n",
            "line 3: this is a header with other columns",
        ),
        ("name,password\nal,1.23457E+11\n", "a spreadsheet has rounded"),
        ("name\n2.4001e+14\n", "a spreadsheet has rounded"),
        ("name\nal\u{200b}\n", "an invisible character"),
        ("name,address\nal,0.0.0.0\n", "not an IPv4 address"),
        ("name,otp\nal,otp-md5 0 seed 9e876134d90499dd\n", "otp has no sequence number from 1"),
        ("bob Cleartext-Password := pw Simultaneous-Use := 1\n", "is a comma missing"),
        ("bob Cleartext-Password := pw\n\tSimultaneous-Use := 1\n", "is a check item"),
        ("bob Expiration := \"31 Jan 40\"\n", "Expiration is not a date"),
        ("bob Expiration := 20400131\n", "Expiration is not a date"),
    ] {
        assert!(read(text).is_err_and(|error| error.contains(cause)), "{text}: {:?}", read(text));
    }
}

#[test]
fn a_wrong_cell_of_the_newer_columns_is_named() {
    for (column, cell, error) in [
        ("profile", "glod", "there is no [[home.profile]] \"glod\"; the nearest is gold"),
        ("disabled", "maybe", "disabled is not yes or no"),
        ("expires", "01/02/2040", "expires is not a date such as 2040-01-31"),
        ("expires", "20400131", "expires is not a date"),
        ("max_sessions", "0", "max_sessions is not a whole number from 1"),
        ("password_hash", "$1$abc$def", "the password hash is not Argon2"),
        (
            "password_hash",
            "$2b$31$abcdefghijklmnopqrstuuabcdefghijklmnopqrstuvwxyz0123u",
            "the password hash would take too long",
        ),
        ("reply", "Filter-Ib=a", "no AVP is called \"Filter-Ib\"; the nearest is Filter-Id"),
        ("reply", "Filter-Id", "attribute 1 is not written Name = value"),
        ("reply", "Idle-Timeout=soon", "Idle-Timeout takes a value of type Unsigned32"),
        ("reply", "Idle-Timeout=1; Idle-Timeout=2", "Idle-Timeout may be there only once"),
        ("reply", "Result-Code=2001", "Result-Code cannot be a reply attribute"),
        ("reply", "Filter-Id:1=a", "Filter-Id takes no tag"),
        ("reply", &format!("Filter-Id={}", "a".repeat(254)), "Filter-Id is too long for RADIUS"),
    ] {
        let found = parse(&format!("name,{column}\nal,{cell}\n")).err().unwrap();
        assert!(found.starts_with(&format!("line 2: {error}")), "{found}");
    }
}

const USERS: &str = r#"
# Staff
steve	Cleartext-Password := "te\"st, ing", Simultaneous-Use := 2, Expiration := "Jan 31 2040 9:30"
	Service-Type = Framed-User,  # as the NAS wants it
	Framed-IP-Address = 172.16.3.33,
	Framed-Compression = Van-Jacobson-TCP-IP, Framed-IPv6-Prefix = 2001:db8::/64,
	Cisco-AVPair += "ip:a=b", Cisco-AVPair += 'c#d',
	Session-Timeout = 600, Termination-Action = RADIUS-Request

"John Doe" NT-Password := 0x8846F7EAEE8FB117AD06BDD830B7586C
	Tunnel-Type:1 = VLAN, Tunnel-Medium-Type:1 = IEEE-802, Tunnel-Private-Group-Id:1 = "0042"
007@home.example Auth-Type := Reject
DEFAULT Framed-Protocol == PPP
	Reply-Message = "Hello, %{User-Name}"
"#;

#[test]
fn a_users_file_keeps_what_it_says() {
    for text in [USERS.to_owned(), USERS.replace('\n', "\r\n")] {
        let [barred, john, steve] = &parse(&text).unwrap()[..] else { panic!("not three") };
        assert_eq!((&*barred.name, barred.disabled), ("007", true));
        assert_eq!(steve.password.as_deref().unwrap(), b"te\"st, ing");
        assert_eq!(
            (steve.max_sessions, steve.address),
            (Some(2), Some(Ipv4Addr::new(172, 16, 3, 33)))
        );
        assert_eq!(
            steve.expires,
            Some("2040-01-31T09:30:00Z".parse::<jiff::Timestamp>().unwrap().as_second())
        );
        assert_eq!(
            reply_of(steve),
            "Service-Type = 2 (FRAMED); Framed-Compression = 1 (VJ_TCP_IP); Framed-IPv6-Prefix = 2001:db8::/64; \
             Cisco-AVPair = ip:a=b; Cisco-AVPair = c#d; Authorization-Lifetime = 600; \
             Re-Auth-Request-Type = 1 (AUTHORIZE_AUTHENTICATE)"
        );
        assert!(
            john.name == "John Doe"
                && Hash::parse(john.password_hash.as_ref().unwrap())
                    .ok()
                    .unwrap()
                    .matches(b"password")
        );
        assert!(reply_of(john).starts_with("Tunneling; Tunnel-Type = 13 (VLAN); Tunnel-Medium-Type = 6 (IEEE_802); Tunnel-Private-Group-Id = 0042"));
    }
}

#[test]
fn what_a_users_file_says_and_we_cannot_keep_is_an_error() {
    let al = "al Cleartext-Password := \"hunter2\"";
    for (text, error) in [
        (
            format!("{al}, Calling-Station-Id == \"1\""),
            "line 1: the condition on Calling-Station-Id cannot be imported",
        ),
        (
            format!("{al}, Login-Time := \"Wk0900-1700\""),
            "line 1: the check item Login-Time cannot be imported",
        ),
        (format!("{al}, Auth-Type := Accept"), "line 1: only Auth-Type Reject"),
        (
            format!("{al} Simultaneous-Use := 1"),
            "line 1: the value of Cleartext-Password has more after its closing quote",
        ),
        (format!("{al}, Expiration := \"31 Feb 2040\""), "line 1: expires is not a date"),
        (
            format!("DEFAULT Auth-Type := Reject\n{al}"),
            "line 1: this DEFAULT may apply to subscribers",
        ),
        (
            format!("{al}\n\tFall-Through = Yes\nDEFAULT\n\tFilter-Id = a"),
            "line 3: this DEFAULT may apply to subscribers",
        ),
        (
            format!("{al}\n\tReply-Message = \"%{{User-Name}}\""),
            "line 2: the value of Reply-Message has %{…}",
        ),
        (format!("{al}\n\tFilter-Id = `id`"), "line 2: the value of Filter-Id is a command"),
        (format!("{al}\n\tFilter-Id -= a"), "line 2: attribute 1 is not written Name = value"),
        (format!("{al}\n$INCLUDE more"), "line 2: $INCLUDE is not followed"),
        (format!("{al}\n\n{al}"), "line 3: al is also on line 1"),
        (
            "al Cleartext-Password := \"hunter2".to_owned(),
            "line 1: the value of Cleartext-Password has no closing quote",
        ),
    ] {
        let found = parse(&text).err().unwrap();
        assert!(found.starts_with(error) && !found.contains("hunter2"), "{found}");
    }
}

#[test]
fn an_import_changes_only_its_columns_and_is_all_or_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut store =
        Store::open(&Location::Sqlite(folder.path().to_owned()), User::Command).unwrap();
    let mut import = |text: &str| {
        let outcome = with_reader(|reader| {
            let import = Import::parse(text, reader, Options::default(), &|_| {})?;
            store.write(|tables| import.apply(tables, reader, &|_| {}))
        });
        let mut all = Vec::new();
        let describe = |one: Subscriber| {
            format!(
                "{} {:?} {:?}",
                one.name,
                subscriber::credentials(&one),
                one.address.map(|address| address.octets()[3])
            )
        };
        store
            .read(|tables| tables.for_each_subscriber(|one| (all.push(describe(one)), Ok(())).1))
            .unwrap();
        (outcome.err().unwrap_or_default(), all.join("; "))
    };
    import("name,password,address\nal,a,10.0.0.1\nbo,b,10.0.0.2\n");
    let swapped = r#"al ["password"] Some(2); bo ["password"] Some(1)"#;
    for (text, error, state) in [
        ("name,address\nal,10.0.0.2\nbo,10.0.0.1\n", "", swapped),
        ("name,address\nab,10.0.0.3\ncy,10.0.0.1\n", "line 3: 10.0.0.1 belongs to bo", swapped),
        ("name,address\nab,10.0.0.3\ncy,10.0.0.3\n", "line 3: 10.0.0.3 belongs to ab", swapped),
        ("name,disabled,address\nbo,no\n", "", swapped),
        ("name,pool\nab,main\nbo,main\n", "line 3: give an address or a pool, not both", swapped),
        (
            "name,password_hash\nal,{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\nbo,\n",
            "",
            r#"al ["password_hash"] Some(2); bo ["password"] Some(1)"#,
        ),
        ("name,password\nal,\n", "", r#"al [] Some(2); bo ["password"] Some(1)"#),
    ] {
        assert_eq!(import(text), (error.to_owned(), state.to_owned()), "{text}");
    }
}

proptest::proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    #[test]
    fn no_damage_to_a_users_file_causes_a_panic(at in 0..USERS.len(), length in 0..4usize, insert in "[\"'\\\\,;:=#%{` \t\né0-9a-z]{0,3}") {
        let damaged = [&USERS[..at], &insert, &USERS[USERS.len().min(at + length)..]].concat();
        proptest::prop_assert!(parse(&damaged).map_or_else(|error| error.contains("line"), |rows| !rows.is_empty()));
    }
}
