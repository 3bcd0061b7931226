#!/bin/sh
# The image's entry point. It runs "brep" with its arguments, and first gives a new volume a configuration.
set -eu

# A volume that has data but has lost its configuration must not start again with the default one, which needs no tokens.
if [ "${1:-}" = serve ] && [ ! -e "$BREP_CONFIG" ] && [ ! -e /data/var ] && [ ! -e /data/state ]; then
  brep init /data ${BREP_DATABASE_URL:+--database-url "$BREP_DATABASE_URL"} >/dev/null
  echo "wrote /data/brep.conf" >&2
fi
exec brep "$@"
