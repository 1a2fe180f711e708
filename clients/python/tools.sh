# Sourced. `tools NAME REQUIREMENT...` prints the bin folder of a cached virtual environment that has those.
tools() {
  folder="$root/.cache/python-$1"
  shift
  if [ "$(cat "$folder/.has" 2>/dev/null)" != "$*" ]; then
    python3 -m venv --clear "$folder" >&2 && "$folder/bin/pip" install --quiet "$@" >&2 || return 1
    echo "$*" >"$folder/.has"
  fi
  echo "$folder/bin"
}
