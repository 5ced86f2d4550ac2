use crate::dictionary::Dictionary;
use crate::home::Policy;

pub(in crate::home) fn policy(pool: &str) -> Result<Policy, String> {
    let settings =
        toml::from_str(&format!("[[pool]]\n{pool}")).map_err(|error| error.to_string())?;
    Policy::new(&settings, &"home.example".parse().unwrap(), Dictionary::builtin())
        .map_err(|(_, problem)| problem)
}

#[test]
fn a_wrong_pool_is_refused_with_its_cause() {
    for (keys, cause) in [
        ("range = '10.0.0.1/24'", "the prefix is 10.0.0.0/24"),
        ("range = '10.0.0.9-10.0.0.1'", "is not an IPv4 prefix"),
        ("", "it needs range, dhcp"),
        ("dhcp = { servers = '192.0.2.1' }", "needs home.dhcp_relay"),
        ("prefixes = '2001:db8::/80'", "of 8 to 64 bits"),
        ("prefixes = '2001:db8::/48'\ndelegate = '2001:db8::/40'", "its ranges overlap"),
        ("delegate = '2001:db8::/60'", "no less than the length"),
        ("range = '0.0.0.0/0'", "no host can have"),
        ("range = '10.0.0.1'\nexclude = '10.0.0.0/8'", "it has no address"),
        ("range = '10.0.0.0/24'\nexclude = '10.0.1.1'", "in none of its ranges"),
        ("range = ['10.0.0.0/24', '10.0.0.7']", "its ranges overlap"),
        (
            "range = '10.0.0.0/24'\n[[pool]]\nname = 'b'\nrange = '10.0.0.254'",
            "overlaps the pool \"a\"",
        ),
        ("range = '10.0.0.1'\n[[pool]]\nname = 'a'\nrange = '10.0.0.2'", "it is there twice"),
    ] {
        let problem = policy(&format!("name = 'a'\n{keys}")).err().unwrap_or_default();
        assert!(problem.contains(cause), "{keys}: {problem}");
    }
}
