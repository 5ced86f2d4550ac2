# Sourced by the `run` scripts, at the root of the repository.

# Builds a test binary and prints its path.
test_binary() {
    cargo test --test "$1" --no-run --message-format=json-render-diagnostics |
        sed -n 's/.*"executable":"\([^"]*\/'"$1"'-[^"]*\)".*/\1/p'
}

INTEROP_PEERS=$(mktemp -d)
trap 'rm -rf "$INTEROP_PEERS"' EXIT
export INTEROP_PEERS
tests/interop/peers/build "$INTEROP_PEERS"
