# Sourced at the root of the repository. Puts first on the PATH a Python that has the peers and
# the linter of tests/interop/requirements.txt.

environment=$PWD/target/python
if ! cmp --silent tests/interop/requirements.txt "$environment/installed"; then
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --requirement tests/interop/requirements.txt
    cp tests/interop/requirements.txt "$environment/installed"
fi
export PATH=$environment/bin:$PATH
